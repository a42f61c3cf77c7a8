//! The waits of a saved dump.

use std::sync::Arc;
use std::time::Duration;

use super::format;
use crate::model::{Description, Detail, Site, Wait, WaitKind, WaitObject};

/// The kind of a goroutine's wait, by how the type of its only object starts.
const GO_TYPES: [(&str, WaitKind); 6] = [
    ("sync.Mutex", WaitKind::Mutex),
    ("poll.fdMutex", WaitKind::Mutex),
    ("sync.RWMutex", WaitKind::RwLock),
    ("sync.WaitGroup", WaitKind::Group),
    ("sync.Cond", WaitKind::Notification),
    ("chan", WaitKind::Channel),
];

pub(super) fn site(site: &format::Site) -> Arc<Site> {
    Arc::new(Site { file: site.file.0.clone(), line: site.line, column: site.column.unwrap_or(0) })
}

fn due(seconds: Option<f64>) -> Detail {
    seconds.map_or(Detail::None, |seconds| Detail::Due((seconds * 1000.0).round() as i64))
}

pub(super) fn wait(saved: &format::Wait) -> Wait {
    let mut wait = Wait::named(saved.kind.0.clone(), saved.id);
    if let [only] = &saved.objects[..] {
        wait.typed_kind = GO_TYPES
            .iter()
            .find(|(start, _)| only.r#type.starts_with(start))
            .map_or(wait.typed_kind, |it| it.1);
    }
    // The JSON does not say whether an id is an address. No descriptor or process has so large a number, but a task may.
    let lowest_address =
        if wait.typed_kind == WaitKind::Task || saved.created_at.is_some() { 1 << 40 } else { 1 << 22 };
    let is_address = saved.id > Some(lowest_address) && saved.due_in_seconds.is_none();
    let peers = Vec::from_iter(saved.peers.iter().map(|peer| (peer.name.clone(), peer.count)));
    Wait {
        created_at: saved.created_at.as_ref().map(site),
        duration: saved.seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()),
        detail: if is_address { Detail::Address } else { due(saved.due_in_seconds) },
        objects: (!saved.objects.is_empty()).then(|| Arc::new(saved.objects.iter().map(object).collect())),
        saved_peers: (!peers.is_empty()).then(|| Arc::new(peers)),
        ..wait
    }
}

fn object(saved: &format::Object) -> WaitObject {
    let counts = [("len", saved.len), ("cap", saved.cap), ("counter", saved.counter)];
    let state = counts.into_iter().filter_map(|(name, count)| Some((name, count?))).collect();
    let description =
        Arc::new(Description { action: super::word(&saved.action), type_name: saved.r#type.clone(), state });
    WaitObject { description, address: saved.address.map(|it| it.0), due: due(saved.due_in_seconds) }
}
