//! The body of a call of `push.v1.PusherService/Push`.

use std::collections::BTreeMap;

use fiberscope_unwinder::view::{Profile, Unit, View};
use prost::Message;

use crate::profile::write_pprof;

pub(super) const SERVICE: &str = "service_name";

#[derive(Message)]
struct PushRequest {
    #[prost(message, repeated, tag = "1")]
    series: Vec<Series>,
}

#[derive(Message)]
struct Series {
    #[prost(message, repeated, tag = "1")]
    labels: Vec<Label>,
    #[prost(message, repeated, tag = "2")]
    profiles: Vec<RawProfile>,
}

#[derive(Message)]
struct Label {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Message)]
struct RawProfile {
    #[prost(bytes = "vec", tag = "1")]
    pprof: Vec<u8>,
    #[prost(string, tag = "2")]
    id: String,
}

pub(super) fn encode(profile: &Profile, given: &BTreeMap<String, String>, view: View) -> Vec<u8> {
    // The server makes a series of each value of a sample's label, so ids are left out.
    let is_wanted = |key: &str| match key {
        _ if given.contains_key(key) => false,
        "thread" => view.by_thread,
        "fiber" => view.by_fiber,
        _ => matches!(key, "process" | "cgroup"),
    };
    let mut pprof: Vec<u8> = Vec::new();
    // Writing to memory cannot fail.
    let _ = write_pprof(&mut pprof, profile, &is_wanted);
    let kind = if let Unit::Wall(_) = profile.unit { "wall" } else { "process_cpu" };
    let mut labels =
        BTreeMap::from([("__name__".into(), kind.into()), (SERVICE.into(), profile.title.clone())]);
    labels.extend(given.clone());
    let id = uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid().to_string();
    let labels = labels.into_iter().map(|(name, value)| Label { name, value }).collect();
    PushRequest { series: vec![Series { labels, profiles: vec![RawProfile { pprof, id }] }] }.encode_to_vec()
}
