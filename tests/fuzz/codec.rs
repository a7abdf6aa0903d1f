//! Any bytes are an error, or a value that comes back unchanged if it can be written.

#![no_main]

use std::collections::BTreeMap;
use std::fmt::Debug;

use bytes::Bytes;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use weavelet_wire::codec::{Decoder, Encoder, LEAST_SHARED, decode};

#[derive(Debug, Serialize, Deserialize)]
enum Tagged {
    A,
    B(bool, char, i8, u64, f32, i128),
    C { a: Vec<u8>, b: Option<Option<()>> },
    D(Vec<Tagged>),
    E(BTreeMap<(i32, Option<String>), Box<Tagged>>),
    F(Vec<Untagged>),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Text(String),
    Binary(Bytes),
    Number(i64),
    Struct { a: Option<f64> },
}

fn check<T: Debug + Serialize + DeserializeOwned + 'static>(bytes: &[u8]) {
    let mut encoder = Encoder::default();
    if let Ok(value) = decode::<T>(bytes)
        && encoder.write_exactly(&value).is_ok()
    {
        assert_eq!(format!("{:?}", decode::<T>(encoder.as_bytes())), format!("Ok({value:?})"));
    }
}

/// What is read without a copy is what would be read with one. Zeros make the message large enough.
fn check_uncopied(start: &[u8]) {
    let padded = |len| Bytes::from([start, &vec![0; len]].concat());
    let message = padded(2 * LEAST_SHARED);
    let shared = Decoder::sharing(&message).read_whole::<Bytes>().ok();
    assert!(shared == Decoder::new(&message).read().ok());
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    drop(decode::<IgnoredAny>(bytes));
    check::<serde_json::Value>(bytes);
    check::<Tagged>(bytes);
    check::<Vec<Untagged>>(bytes);
    check_uncopied(bytes);
});
