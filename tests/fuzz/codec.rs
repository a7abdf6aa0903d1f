//! Any bytes are an error, or a value that comes back unchanged if it can be written.

#![no_main]

use std::collections::BTreeMap;
use std::fmt::Debug;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use weavelet_wire::codec::{Encoder, decode};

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
    Binary(bytes::Bytes),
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

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    drop(decode::<IgnoredAny>(bytes));
    check::<serde_json::Value>(bytes);
    check::<Tagged>(bytes);
    check::<Vec<Untagged>>(bytes);
});
