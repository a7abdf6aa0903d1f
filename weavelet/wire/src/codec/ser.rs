//! Values to bytes.

use rmp::encode::{self as mp, ByteBuf};
use serde::ser::{self, Impossible, Serialize, Serializer};

use super::{EXT_BYTE_SEQUENCE, EXT_I128, EXT_U128, Error, FindMeans, MAX_DEPTH, NIL, SOME};

/// Writes values one after another.
pub struct Encoder {
    out: ByteBuf,
    depth: usize,
    /// Whether [`write_exactly`](Self::write_exactly) checks.
    pub(super) is_strict: bool,
    pub(super) find_means: FindMeans,
    /// Whether it reads back every value that can be compared, and not only those that may be mistaken.
    pub is_auditing: bool,
    /// The type of a value that an audit has found would arrive changed.
    pub changed: Option<&'static str>,
    /// Writes bytes as a sequence of numbers, which no text can be mistaken for.
    pub(super) bytes_as_sequence: bool,
    /// The last type that needed no check, since a stream writes one type many times.
    pub(super) trusted: Option<std::any::TypeId>,
}

impl Default for Encoder {
    fn default() -> Self {
        Self {
            out: ByteBuf::with_capacity(128),
            depth: 0,
            is_strict: true,
            find_means: |_| {},
            is_auditing: false,
            changed: None,
            bytes_as_sequence: false,
            trusted: None,
        }
    }
}

impl Encoder {
    /// For bytes that nobody will read back.
    pub fn lenient() -> Self {
        Self { is_strict: false, ..Self::default() }
    }

    /// For the values of a method, whose types `find_means` knows.
    #[inline]
    pub fn with_means(find_means: FindMeans) -> Self {
        Self { find_means, ..Self::default() }
    }

    /// For values that are not sent, and are only looked at.
    pub fn auditing(find_means: FindMeans) -> Self {
        Self { find_means, is_auditing: true, ..Self::lenient() }
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.out.as_mut_vec().truncate(len);
    }

    /// Appends a value.
    #[inline]
    pub fn write<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        value.serialize(self)
    }

    /// All that was written.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.out.as_slice()
    }

    /// All that was written.
    pub fn into_bytes(self) -> Vec<u8> {
        self.out.into_vec()
    }

    /// The same, to be sent.
    pub fn into_payload(self) -> bytes::Bytes {
        self.into_bytes().into()
    }

    /// Makes room for a run of `len` bytes, with its header.
    #[inline]
    pub fn reserve(&mut self, len: usize) {
        self.out.as_mut_vec().reserve(len + 6);
    }

    #[inline]
    fn descend(&mut self) -> Result<(), Error> {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err(Error::too_deep()) } else { Ok(()) }
    }

    #[inline]
    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.descend()?;
        self.write(value)?;
        self.depth -= 1;
        Ok(())
    }

    #[inline]
    fn extension(&mut self, kind: u8, len: usize) -> Result<&mut Vec<u8>, Error> {
        self.reserve(len);
        infallible(mp::write_ext_meta(&mut self.out, length(len)?, kind.cast_signed()))?;
        Ok(self.out.as_mut_vec())
    }

    /// Opens the one-entry map that holds a variant's contents.
    #[inline]
    fn variant(&mut self, name: &str) -> Result<(), Error> {
        infallible(mp::write_map_len(&mut self.out, 1))?;
        self.serialize_str(name)?;
        self.descend()
    }

    #[inline]
    fn open(&mut self, kind: Kind, hint: usize, levels: usize) -> Result<Compound<'_>, Error> {
        self.descend()?;
        let start = self.as_bytes().len();
        kind.header(&mut self.out, hint)?;
        Ok(Compound {
            header: start..self.as_bytes().len(),
            encoder: self,
            kind,
            hint,
            count: 0,
            levels,
        })
    }
}

/// Writing to memory cannot fail, but rmp's signatures do not all say so.
#[inline]
fn infallible<T, E>(result: Result<T, E>) -> Result<(), Error> {
    result.map(drop).map_err(|_| Error::new("cannot write to memory"))
}

#[inline]
fn length(len: usize) -> Result<u32, Error> {
    u32::try_from(len).map_err(|_| Error::new("the value has more than 2^32 elements"))
}

#[derive(Clone, Copy)]
enum Kind {
    Array,
    Map,
}

impl Kind {
    #[inline]
    fn header(self, out: &mut ByteBuf, len: usize) -> Result<(), Error> {
        match self {
            Self::Array => infallible(mp::write_array_len(out, length(len)?)),
            Self::Map => infallible(mp::write_map_len(out, length(len)?)),
        }
    }
}

/// An array or a map in the writing.
pub struct Compound<'a> {
    encoder: &'a mut Encoder,
    kind: Kind,
    header: std::ops::Range<usize>,
    hint: usize,
    count: usize,
    levels: usize,
}

impl Compound<'_> {
    #[inline]
    fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.count += 1;
        self.encoder.write(value)
    }

    /// JSON needs no lengths, so types give none, or wrong ones, and get away with it.
    #[inline]
    fn close(self) -> Result<(), Error> {
        self.encoder.depth -= self.levels;
        if self.count != self.hint {
            let mut header = ByteBuf::new();
            self.kind.header(&mut header, self.count)?;
            self.encoder.out.as_mut_vec().splice(self.header, header.into_vec());
        }
        Ok(())
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) => $write:path),* $(,)?) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result<(), Error> {
            infallible($write(&mut self.out, value.into()))
        }
    )*};
}

impl<'a> Serializer for &'a mut Encoder {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    scalars! {
        serialize_bool(bool) => mp::write_bool,
        serialize_i8(i8) => mp::write_sint,
        serialize_i16(i16) => mp::write_sint,
        serialize_i32(i32) => mp::write_sint,
        serialize_i64(i64) => mp::write_sint,
        serialize_u8(u8) => mp::write_uint,
        serialize_u16(u16) => mp::write_uint,
        serialize_u32(u32) => mp::write_uint,
        serialize_u64(u64) => mp::write_uint,
        serialize_f32(f32) => mp::write_f32,
        serialize_f64(f64) => mp::write_f64,
    }

    fn serialize_i128(self, value: i128) -> Result<(), Error> {
        match (u128::try_from(value), i64::try_from(value)) {
            (Ok(value), _) => self.serialize_u128(value),
            (_, Ok(value)) => self.serialize_i64(value),
            _ => self.extension(EXT_I128, 16).map(|out| out.extend(value.to_be_bytes())),
        }
    }

    fn serialize_u128(self, value: u128) -> Result<(), Error> {
        match u64::try_from(value) {
            Ok(value) => self.serialize_u64(value),
            Err(_) => self.extension(EXT_U128, 16).map(|out| out.extend(value.to_be_bytes())),
        }
    }

    fn serialize_char(self, value: char) -> Result<(), Error> {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result<(), Error> {
        length(value.len())?;
        infallible(mp::write_str(&mut self.out, value))
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Result<(), Error> {
        if self.bytes_as_sequence {
            return self.extension(EXT_BYTE_SEQUENCE, value.len()).map(|out| out.extend(value));
        }
        length(value.len())?;
        self.reserve(value.len());
        infallible(mp::write_bin(&mut self.out, value))
    }

    #[inline]
    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        let start = self.as_bytes().len();
        self.nested(value)?;
        if matches!(self.as_bytes().get(start), Some(&(NIL | SOME))) {
            self.out.as_mut_vec().insert(start, SOME);
        }
        Ok(())
    }

    #[inline]
    fn serialize_unit(self) -> Result<(), Error> {
        infallible(mp::write_nil(&mut self.out))
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<(), Error> {
        self.serialize_unit()
    }

    #[inline]
    fn serialize_unit_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
    ) -> Result<(), Error> {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T>(self, _: &'static str, value: &T) -> Result<(), Error>
    where
        T: Serialize + ?Sized,
    {
        self.nested(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.variant(variant)?;
        self.write(value)?;
        self.depth -= 1;
        Ok(())
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Compound<'a>, Error> {
        self.open(Kind::Array, len.unwrap_or(0), 1)
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Compound<'a>, Error> {
        self.open(Kind::Array, len, 1)
    }

    fn serialize_tuple_struct(self, _: &'static str, len: usize) -> Result<Compound<'a>, Error> {
        self.open(Kind::Array, len, 1)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Compound<'a>, Error> {
        self.variant(variant)?;
        self.open(Kind::Array, len, 2)
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Compound<'a>, Error> {
        self.open(Kind::Map, len.unwrap_or(0), 1)
    }

    #[inline]
    fn serialize_struct(self, _: &'static str, len: usize) -> Result<Compound<'a>, Error> {
        self.open(Kind::Map, len, 1)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Compound<'a>, Error> {
        self.variant(variant)?;
        self.open(Kind::Map, len, 2)
    }

    /// serde has no fast path for `Vec<u8>`, but hands it over here as an iterator of `&u8`.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Error> {
        let items = items.into_iter();
        let (len, upper) = items.size_hint();
        if typeid::of::<I::Item>() == typeid::of::<&u8>() && upper == Some(len) && len > 0 {
            let out = self.extension(EXT_BYTE_SEQUENCE, len)?;
            let end = out.len() + len;
            out.extend(items.map(|item| item.serialize(AsByte).unwrap_or_default()));
            return if out.len() == end {
                Ok(())
            } else {
                Err(Error::new("a sequence misstated its length"))
            };
        }
        let mut array = self.open(Kind::Array, len.min(u32::MAX as usize), 1)?;
        for item in items {
            array.item(&item)?;
        }
        array.close()
    }
}

macro_rules! sequences {
    ($($trait:ident::$method:ident),*) => {$(
        impl ser::$trait for Compound<'_> {
            type Ok = ();
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
                self.item(value)
            }

            #[inline]
            fn end(self) -> Result<(), Error> {
                self.close()
            }
        }
    )*};
}

sequences!(
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

macro_rules! structs {
    ($($trait:ident),*) => {$(
        impl ser::$trait for Compound<'_> {
            type Ok = ();
            type Error = Error;

            fn serialize_field<T>(&mut self, key: &'static str, value: &T) -> Result<(), Error>
            where
                T: Serialize + ?Sized,
            {
                self.item(key)?;
                self.encoder.write(value)
            }

            #[inline]
            fn end(self) -> Result<(), Error> {
                self.close()
            }
        }
    )*};
}

structs!(SerializeStruct, SerializeStructVariant);

impl ser::SerializeMap for Compound<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.item(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.encoder.write(value)
    }

    fn end(self) -> Result<(), Error> {
        self.close()
    }
}

/// Gets the `u8` out of a generic item that is known to be one. It compiles to nothing.
struct AsByte;

macro_rules! not_a_byte {
    ($($method:ident $(<$t:ident>)? ($($type:ty),*) -> $ok:ty;)*) => {$(
        fn $method $(<$t: Serialize + ?Sized>)? (self, $(_: $type),*) -> Result<$ok, std::fmt::Error> {
            Err(std::fmt::Error)
        }
    )*};
}

type Never = Impossible<u8, std::fmt::Error>;

impl Serializer for AsByte {
    type Ok = u8;
    type Error = std::fmt::Error;
    type SerializeSeq = Never;
    type SerializeTuple = Never;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;
    type SerializeStruct = Never;
    type SerializeStructVariant = Never;

    #[inline]
    fn serialize_u8(self, byte: u8) -> Result<u8, std::fmt::Error> {
        Ok(byte)
    }

    not_a_byte! {
        serialize_bool(bool) -> u8; serialize_char(char) -> u8; serialize_str(&str) -> u8;
        serialize_i8(i8) -> u8; serialize_i16(i16) -> u8; serialize_i32(i32) -> u8;
        serialize_i64(i64) -> u8; serialize_u16(u16) -> u8; serialize_u32(u32) -> u8;
        serialize_u64(u64) -> u8; serialize_f32(f32) -> u8; serialize_f64(f64) -> u8;
        serialize_bytes(&[u8]) -> u8; serialize_none() -> u8; serialize_some<T>(&T) -> u8;
        serialize_unit() -> u8; serialize_unit_struct(&'static str) -> u8;
        serialize_unit_variant(&'static str, u32, &'static str) -> u8;
        serialize_newtype_struct<T>(&'static str, &T) -> u8;
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> u8;
        serialize_seq(Option<usize>) -> Never; serialize_tuple(usize) -> Never;
        serialize_tuple_struct(&'static str, usize) -> Never;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Never;
        serialize_map(Option<usize>) -> Never; serialize_struct(&'static str, usize) -> Never;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Never;
    }
}
