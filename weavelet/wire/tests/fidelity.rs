//! In each of serde's representations, a value arrives as it left or cannot be written.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fmt::Debug;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use proptest::collection::{btree_map, hash_set, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use weavelet_wire::codec::{Encoder, FindMeans, decode};

/// Declares enums that have the same variants, most of which an earlier one could be mistaken for.
macro_rules! representations {
    ($($(#[$how:meta])? $name:ident => $strategy:ident;)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        $(#[$how])?
        enum $name {
            Text(String),
            Binary(Bytes),
            Letter(char),
            Narrow(u8),
            Signed(i64),
            Huge(i128),
            Single(f32),
            Double(f64),
            Unit,
            Maybe(Option<Option<bool>>),
            List(Vec<u16>),
            Pair((u16, u16)),
            Few { a: u8 },
            More { a: u8, b: Option<u8> },
            Keyed(BTreeMap<u8, bool>),
        }

        fn $strategy() -> impl Strategy<Value = $name> {
            prop_oneof![
                "[a-z]{0,2}".prop_map($name::Text),
                vec(120..136u8, 0..3).prop_map(|bytes| $name::Binary(bytes.into())),
                any::<char>().prop_map($name::Letter),
                any::<u8>().prop_map($name::Narrow),
                (-300..300i64).prop_map($name::Signed),
                (any::<i128>(), 0..128u32).prop_map(|(n, shift)| $name::Huge(n >> shift)),
                (-2.0..2f32).prop_map($name::Single),
                (-2.0..2f64).prop_map($name::Double),
                Just($name::Unit),
                any::<Option<Option<bool>>>().prop_map($name::Maybe),
                vec(0..400u16, 0..3).prop_map($name::List),
                (0..400u16, 0..400u16).prop_map($name::Pair),
                any::<u8>().prop_map(|a| $name::Few { a }),
                any::<(u8, Option<u8>)>().prop_map(|(a, b)| $name::More { a, b }),
                btree_map(any::<u8>(), any::<bool>(), 0..3).prop_map($name::Keyed),
            ]
        }
    )*};
}

representations! {
    External => external;
    #[serde(tag = "t")] Internal => internal;
    #[serde(tag = "t", content = "c")] Adjacent => adjacent;
    #[serde(untagged)] Untagged => untagged;
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Field<T> {
    field: T,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flat<T> {
    set: HashSet<u8>,
    #[serde(flatten)]
    rest: T,
}

/// Whether it could be written. Either means of comparing must be enough.
fn carry<T: Debug + PartialEq + Serialize + DeserializeOwned + 'static>(value: T) -> bool {
    let means: [FindMeans; 2] = [
        |mut slot| slot.fill(Some(T::eq), None),
        |mut slot| slot.fill::<T>(None, Some(|value| format!("{value:?}"))),
    ];
    let [by_equality, by_debug] = means.map(|means| {
        let mut encoder = Encoder::with_means(means);
        let is_written = encoder.write_exactly(&value).is_ok();
        if is_written {
            assert_eq!(decode::<T>(encoder.as_bytes()).ok().as_ref(), Some(&value));
        }
        is_written
    });
    assert_eq!(by_equality, by_debug, "{value:?}");
    by_debug
}

/// The same, in each kind of place.
fn carry_everywhere<T>(value: T, set: &HashSet<u8>) -> [bool; 4]
where
    T: Clone + Debug + PartialEq + Serialize + DeserializeOwned + 'static,
{
    [
        carry(value.clone()),
        carry(vec![(1u8, Some(value.clone()))]),
        carry(BTreeMap::from([(7u8, value.clone())])),
        carry(Flat { set: set.clone(), rest: Field { field: value } }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_value_arrives_as_another(values in (external(), internal(), adjacent(), untagged()), set in hash_set(any::<u8>(), 0..9)) {
        let (external, internal, adjacent, untagged) = values;
        prop_assert_eq!(&carry_everywhere(external.clone(), &set)[..3], [true; 3]);
        carry(Flat { set: set.clone(), rest: external });
        prop_assert_eq!(&carry_everywhere(adjacent.clone(), &set)[..3], [true; 3]);
        carry(Flat { set: set.clone(), rest: adjacent });
        let is_struct = matches!(internal, Internal::Few { .. } | Internal::More { .. });
        prop_assert!(carry_everywhere(internal.clone(), &set) == [true; 4] || !is_struct);
        let is_written = carry(Flat { set: set.clone(), rest: internal });
        prop_assert!(is_written || !is_struct);
        // When these are flattened, serde shows a writer nothing at all, as it does for an empty map.
        let is_invisible = matches!(untagged, Untagged::Unit | Untagged::Maybe(None | Some(None)));
        let is_first = matches!(untagged, Untagged::Text(_) | Untagged::Binary(_) | Untagged::Narrow(_));
        prop_assert!(carry_everywhere(untagged.clone(), &set) == [true; 4] || !is_first);
        if !is_invisible {
            carry(Flat { set, rest: untagged });
        }
    }
}

#[test]
fn variants_that_are_written_alike_are_told_apart() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Alike {
        Id(uuid::Uuid),
        Name(String),
        Path(PathBuf),
        Address(IpAddr),
        Rising(u8, u16),
        Falling(u16, u8),
        Span(std::ops::Range<u8>),
        Own(Range),
        Numbers(Vec<u32>),
        Names(Vec<String>),
        Set(BTreeSet<u32>),
        Flags(BTreeMap<String, bool>),
        Counts(BTreeMap<String, u32>),
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Range {
        start: u8,
        end: u8,
    }
    let id = uuid::Uuid::from_u128(7);
    for (value, arrives) in [
        (Alike::Id(id), true),
        (Alike::Name("a".into()), true),
        (Alike::Name(id.to_string()), false),
        (Alike::Path("a".into()), false),
        (Alike::Address([10, 0, 0, 1].into()), false),
        (Alike::Rising(1, 1), true),
        (Alike::Falling(1, 1), false),
        (Alike::Span(1..2), true),
        (Alike::Own(Range { start: 1, end: 2 }), false),
        (Alike::Numbers(Vec::new()), true),
        (Alike::Names(vec!["a".into()]), true),
        (Alike::Names(Vec::new()), false),
        (Alike::Set([1].into()), false),
        (Alike::Flags(BTreeMap::new()), true),
        (Alike::Counts([("a".into(), 1)].into()), true),
        (Alike::Counts(BTreeMap::new()), false),
    ] {
        assert_eq!(carry_everywhere(value.clone(), &HashSet::new()), [arrives; 4], "{value:?}");
    }
}

#[test]
fn a_type_may_write_equal_values_from_several_lines() {
    #[derive(Clone, Debug, Deserialize)]
    #[serde(from = "String")]
    enum Label {
        Shared(Arc<str>),
        Number(u8),
        Owned(String),
    }
    impl From<String> for Label {
        fn from(text: String) -> Self {
            Self::Owned(text)
        }
    }
    impl Serialize for Label {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            match self {
                Self::Shared(text) => to.serialize_str(text),
                Self::Number(number) => to.collect_str(number),
                Self::Owned(text) => to.serialize_str(text),
            }
        }
    }
    for label in [Label::Shared("7".into()), Label::Number(7), Label::Owned("7".into())] {
        let mut encoder = Encoder::default();
        encoder.write_exactly(&Flat { set: HashSet::new(), rest: Field { field: label } }).unwrap();
        assert_eq!(decode::<Flat<Field<String>>>(encoder.as_bytes()).unwrap().rest.field, "7");
    }
}

#[test]
fn an_enum_is_checked_even_if_its_variants_hold_the_same_type() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Same {
        Name(String),
        Title(String),
    }
    assert_eq!(carry_everywhere(Same::Name("a".into()), &HashSet::new()), [true; 4]);
    assert_eq!(carry_everywhere(Same::Title("a".into()), &HashSet::new()), [false; 4]);
}
