//! A hash of what a value shows of its types as it is written: the kinds of its parts, and the names of
//! its structs, fields and variants.
//!
//! Numbers and texts are left out, since the codec carries those unchanged. So is the order in a
//! sequence or map, since two equal sets or maps need not have the same.

use std::fmt::Display;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use serde::ser::{self, Serialize, Serializer};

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

struct Outliner<'a>(Note<'a>);

impl<'a> Outliner<'a> {
    fn sum(self, kind: impl Hash) -> Result<Sum<'a>, Error> {
        Ok(Sum { sum: hash(kind), position: None, owner: "", note: self.0 })
    }

    fn tuple(self, kind: impl Hash) -> Result<Sum<'a>, Error> {
        self.sum(("tuple", kind)).map(|sum| Sum { position: Some(0), ..sum })
    }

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
        fn $method(self $(, _: $type)?) -> Result<u64, Error> {
            Ok(hash(stringify!($method)))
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

    fn serialize_seq(self, _: Option<usize>) -> Result<Sum<'a>, Error> {
        self.sum("seq")
    }

    fn serialize_tuple(self, _: usize) -> Result<Sum<'a>, Error> {
        self.tuple(())
    }

    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Result<Sum<'a>, Error> {
        self.tuple(name)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Sum<'a>, Error> {
        self.tuple((name, variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Sum<'a>, Error> {
        self.sum("map")
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Sum<'a>, Error> {
        self.fields(name, ("struct", name))
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Sum<'a>, Error> {
        self.fields(variant, ("struct", name, variant))
    }

    fn collect_str<T: Display + ?Sized>(self, _: &T) -> Result<u64, Error> {
        self.serialize_str("")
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
