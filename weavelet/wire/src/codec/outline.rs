//! A hash of all that can be learnt of a value's types as it is written: the kinds of its parts, and
//! the names of its structs, fields and variants.
//!
//! serde does not say whose text, number or sequence it is writing. But the place that asks for it is
//! known, so [`writer`] tells a `String` from a `PathBuf`, or from a `Uuid`.
//!
//! Numbers and texts are left out, since the codec carries those unchanged. So is the order in a
//! sequence or map, since two equal sets or maps need not have the same.

use std::any::type_name;
use std::fmt::Display;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::panic::Location;

use rustc_hash::FxBuildHasher;
use serde::ser::{self, Serialize, SerializeMap, SerializeSeq, Serializer};

use super::Error;

/// The value must have been encoded, which bounds its depth.
pub(super) fn outline<T: Serialize + ?Sized>(value: &T) -> Result<u64, Error> {
    outline_with(value, &|_, _| {})
}

/// Is told the name of each struct or variant with fields, and then of each field that it may write.
type Note<'a> = &'a dyn Fn(&'static str, Option<&'static str>);

pub(super) fn outline_with<T: Serialize + ?Sized>(value: &T, note: Note<'_>) -> Result<u64, Error> {
    value.serialize(Outliner(note))
}

fn hash(parts: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(parts)
}

/// Stands for the type whose `Serialize` has called: its file, since one type may write equal values
/// from several lines. serde has one file for all of the standard library, so there the line counts.
#[track_caller]
fn writer() -> u64 {
    let caller = Location::caller();
    let line = caller.file().ends_with("/src/ser/impls.rs").then_some(caller.line());
    FxBuildHasher.hash_one((caller.file(), line))
}

struct Outliner<'a>(Note<'a>);

impl<'a> Outliner<'a> {
    #[track_caller]
    fn sum(self, kind: impl Hash) -> Result<Sum<'a>, Error> {
        Ok(Sum { sum: hash((kind, writer())), position: None, owner: "", note: self.0 })
    }

    #[track_caller]
    fn tuple(self, kind: impl Hash) -> Result<Sum<'a>, Error> {
        self.sum(("tuple", kind)).map(|sum| Sum { position: Some(0), ..sum })
    }

    #[track_caller]
    fn fields(self, owner: &'static str, kind: impl Hash) -> Result<Sum<'a>, Error> {
        (self.0)(owner, None);
        self.sum(kind).map(|sum| Sum { owner, ..sum })
    }
}

/// The sum of the hashes of a compound's kind and of its parts.
struct Sum<'a> {
    sum: u64,
    /// Of a tuple's next element.
    position: Option<usize>,
    owner: &'static str,
    note: Note<'a>,
}

impl Sum<'_> {
    fn add<T: Serialize + ?Sized>(&mut self, place: impl Hash, part: &T) -> Result<(), Error> {
        let part = hash((place, self.position, outline_with(part, self.note)?));
        self.sum = self.sum.wrapping_add(part);
        self.position = self.position.map(|position| position + 1);
        Ok(())
    }
}

macro_rules! scalars {
    ($($method:ident($($type:ty)?)),*) => {$(
        #[track_caller]
        fn $method(self $(, _: $type)?) -> Result<u64, Error> {
            Ok(hash((stringify!($method), writer())))
        }
    )*};
}

impl<'a> Serializer for Outliner<'a> {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Sum<'a>;
    type SerializeTuple = Sum<'a>;
    type SerializeTupleStruct = Sum<'a>;
    type SerializeTupleVariant = Sum<'a>;
    type SerializeMap = Sum<'a>;
    type SerializeStruct = Sum<'a>;
    type SerializeStructVariant = Sum<'a>;

    scalars! {
        serialize_bool(bool), serialize_char(char), serialize_str(&str), serialize_bytes(&[u8]),
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64),
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64),
        serialize_i128(i128), serialize_u128(u128), serialize_f32(f32), serialize_f64(f64),
        serialize_none(), serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64, Error> {
        Ok(hash(("some", outline_with(value, self.0)?)))
    }

    fn serialize_unit_struct(self, name: &'static str) -> Result<u64, Error> {
        Ok(hash(("unit", name)))
    }

    fn serialize_unit_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
    ) -> Result<u64, Error> {
        Ok(hash(("unit", name, variant)))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<u64, Error> {
        Ok(hash(("newtype", name, outline_with(value, self.0)?)))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<u64, Error> {
        Ok(hash(("newtype", name, variant, outline_with(value, self.0)?)))
    }

    #[track_caller]
    fn serialize_seq(self, _: Option<usize>) -> Result<Sum<'a>, Error> {
        self.sum("seq")
    }

    #[track_caller]
    fn serialize_tuple(self, _: usize) -> Result<Sum<'a>, Error> {
        self.tuple(())
    }

    #[track_caller]
    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Result<Sum<'a>, Error> {
        self.tuple(name)
    }

    #[track_caller]
    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Sum<'a>, Error> {
        self.tuple((name, variant))
    }

    #[track_caller]
    fn serialize_map(self, _: Option<usize>) -> Result<Sum<'a>, Error> {
        self.sum("map")
    }

    #[track_caller]
    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Sum<'a>, Error> {
        self.fields(name, ("struct", name))
    }

    #[track_caller]
    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Sum<'a>, Error> {
        self.fields(variant, ("struct", name, variant))
    }

    // By default these three would call from within serde, whoever had called them.

    #[track_caller]
    fn collect_str<T: Display + ?Sized>(self, _: &T) -> Result<u64, Error> {
        self.serialize_str("")
    }

    #[track_caller]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<u64, Error> {
        // An empty one shows its items' type in no other way.
        let mut sum = self.sum(type_name::<I::Item>())?;
        items.into_iter().try_for_each(|item| sum.serialize_element(&item)).map(|()| sum.sum)
    }

    #[track_caller]
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        entries: I,
    ) -> Result<u64, Error> {
        let mut sum = self.sum(type_name::<(K, V)>())?;
        entries.into_iter().try_for_each(|(key, value)| sum.serialize_entry(&key, &value))?;
        Ok(sum.sum)
    }
}

macro_rules! sums {
    ($($trait:ident { $($method:ident($($name:ident)?)),* })*) => {$(
        impl ser::$trait for Sum<'_> {
            type Ok = u64;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? part: &T) -> Result<(), Error> {
                $((self.note)(self.owner, Some($name));)?
                self.add((stringify!($method), $($name)?), part)
            })*

            $($(fn skip_field(&mut self, $name: &'static str) -> Result<(), Error> {
                (self.note)(self.owner, Some($name));
                Ok(())
            })?)*

            fn end(self) -> Result<u64, Error> {
                Ok(self.sum)
            }
        }
    )*};
}

sums! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key(), serialize_value() }
    SerializeStruct { serialize_field(name) }
    SerializeStructVariant { serialize_field(name) }
}
