//! The body of a call of `push.v1.PusherService/Push`.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use fiberscope_unwinder::view::{Profile, Unit, View};
use prost::Message;

use super::queue::Parcel;
use crate::profile::compressed;
use crate::profile::pprof::{self, Part};

pub(super) const SERVICE: &str = "service_name";

/// Pyroscope's default limits: it refuses a profile of more than `MAX_SAMPLES`, and cuts a stack deeper than `MAX_DEPTH`.
const MAX_SAMPLES: usize = 16_000;
const MAX_DEPTH: usize = 1000;
/// The limit on an uncompressed profile: half of the largest burst that Pyroscope's rate limit allows.
const MAX_BYTES: usize = 1 << 20;
/// The furthest in the past that a profile's start time is put. Pyroscope refuses a profile that is twice as old, so this
/// leaves as long again for waiting in the queue.
const MAX_AGE: Duration = Duration::from_secs(1800);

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

/// Encodes `profile` as request bodies, split as needed to keep each request within the server's limits.
pub(super) fn encode(profile: &Profile, given: &BTreeMap<String, String>, view: View) -> Vec<Parcel> {
    // The server makes a series for each value of a sample's label, so the pid and tid labels are left out.
    let is_wanted = |key: &str| match key {
        _ if given.contains_key(key) => false,
        "thread" => view.by_thread,
        "fiber" => view.by_fiber,
        "task" => view.by_task,
        _ => matches!(key, "process" | "cgroup"),
    };
    let own_key = |key: &str| {
        Some(as_name(key)).filter(|key| !given.contains_key(key) && key != SERVICE).unwrap_or_default()
    };
    let start = SystemTime::now() - profile.duration.min(MAX_AGE);
    let mut parcels: Vec<Parcel> = Vec::new();
    let mut pending = Vec::from_iter(profile.samples.chunks(MAX_SAMPLES));
    while let Some(samples) = pending.pop() {
        // The server treats profiles with the same series and time as duplicates, so each part gets its own time.
        let start = start + Duration::from_millis(parcels.len() as u64);
        let bytes = pprof::encode(
            profile,
            &Part { samples, wanted: &is_wanted, own_key: &own_key, max_depth: MAX_DEPTH, start },
        );
        if bytes.len() > MAX_BYTES && samples.len() > 1 {
            pending.extend(samples.chunks(samples.len().div_ceil(bytes.len() / MAX_BYTES + 1)));
        } else {
            let count = samples.iter().map(|sample| sample.count).sum();
            parcels.push(Parcel { body: request(&bytes, profile, given).into(), samples: count });
        }
    }
    parcels
}

/// `text` as a name that the server takes: letters, digits and `_`, starting with a letter.
fn as_name(text: &str) -> String {
    let name = text.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
    name.trim_start_matches(|letter: char| !letter.is_ascii_alphabetic()).into()
}

fn request(unpacked: &[u8], profile: &Profile, given: &BTreeMap<String, String>) -> Vec<u8> {
    let mut pprof: Vec<u8> = Vec::new();
    // Writing to memory cannot fail.
    let _ = compressed(&mut pprof, |out| out.write_all(unpacked));
    let kind = match &profile.unit {
        Unit::Wall(_) => "wall".into(),
        Unit::Other { kind, .. } => as_name(kind),
        _ => "process_cpu".into(),
    };
    let mut labels = BTreeMap::from([("__name__".into(), kind), (SERVICE.into(), profile.title.clone())]);
    labels.extend(given.clone());
    let id = uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid().to_string();
    let labels = labels.into_iter().map(|(name, value)| Label { name, value }).collect();
    PushRequest { series: vec![Series { labels, profiles: vec![RawProfile { pprof, id }] }] }.encode_to_vec()
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[derive(Message)]
    struct Stacks {
        #[prost(message, repeated, tag = "2")]
        all: Vec<Stack>,
    }

    #[derive(Message)]
    struct Stack {
        #[prost(uint64, repeated, tag = "1")]
        locations: Vec<u64>,
    }

    #[test]
    fn a_period_is_split_to_fit_and_loses_no_sample() {
        let mut profile = Profile::default();
        (0..20_000).for_each(|number| profile.add_names([format!("{number:0>80}").as_str()].into_iter(), 2));
        (0..20_000).for_each(|number| profile.add_names([format!("f{number}").as_str()].into_iter(), 1));
        profile.add_names(std::iter::repeat_n("deep", 3000), 1);
        let parcels = encode(&profile, &BTreeMap::new(), View::default());
        assert_eq!(parcels.iter().map(|parcel| parcel.samples).sum::<u64>(), 60_001);
        let mut depths = Vec::new();
        for parcel in parcels {
            let (request, mut bytes) = (PushRequest::decode(&*parcel.body).unwrap(), Vec::new());
            flate2::read::GzDecoder::new(&*request.series[0].profiles[0].pprof)
                .read_to_end(&mut bytes)
                .unwrap();
            let stacks = Stacks::decode(&*bytes).unwrap().all;
            assert!(
                bytes.len() <= MAX_BYTES && stacks.len() <= MAX_SAMPLES,
                "{} {}",
                bytes.len(),
                stacks.len()
            );
            depths.extend(stacks.iter().map(|stack| stack.locations.len()));
        }
        assert_eq!((depths.len(), depths.iter().max()), (40_001, Some(&MAX_DEPTH)));
    }
}
