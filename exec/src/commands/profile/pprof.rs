//! As much of pprof's `profile.proto` as named stacks need.

use std::collections::HashMap;
use std::io::Write;
use std::time::Duration;

use prost::Message;
use weavelet_wire::operator::control::Stack;

#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_type: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    sample: Vec<Sample>,
    #[prost(message, repeated, tag = "4")]
    location: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    function: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    string_table: Vec<String>,
    #[prost(uint64, tag = "10")]
    duration_nanos: u64,
}

#[derive(Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    kind: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    /// Innermost first.
    #[prost(uint64, repeated, tag = "1")]
    location_id: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    value: Vec<u64>,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(message, repeated, tag = "4")]
    line: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function_id: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
}

pub(super) fn encode(
    stacks: &[Stack],
    (kind, unit): (&str, &str),
    duration: Duration,
) -> std::io::Result<Vec<u8>> {
    let mut profile = Profile {
        string_table: ["", kind, unit].map(str::to_owned).into(),
        sample_type: vec![ValueType { kind: 1, unit: 2 }],
        duration_nanos: duration.as_nanos() as u64,
        ..Profile::default()
    };
    // A function, its one location and its name all have the same number.
    let mut ids = HashMap::new();
    for Stack { frames, weight } in stacks {
        let location_id = frames.iter().rev().map(|name| {
            *ids.entry(name).or_insert_with(|| {
                let id = profile.string_table.len() as u64;
                profile.string_table.push(name.clone());
                profile.function.push(Function { id, name: id });
                profile.location.push(Location { id, line: vec![Line { function_id: id }] });
                id
            })
        });
        let sample = Sample { location_id: location_id.collect(), value: vec![*weight] };
        profile.sample.push(sample);
    }
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    gzip.write_all(&profile.encode_to_vec())?;
    gzip.finish()
}
