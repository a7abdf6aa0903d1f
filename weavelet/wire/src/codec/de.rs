//! Bytes to values. The bytes come from a peer: no length is trusted, and depth is bounded.

use std::any::Any;
use std::marker::PhantomData;

use bytes::Bytes;
use rmp::Marker;
use serde::de::value::{MapAccessDeserializer, SeqDeserializer};
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::{EXT_BYTE_SEQUENCE, EXT_I128, EXT_U128, Error, LEAST_SHARED, MAX_DEPTH, NIL, SOME};

const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
/// The markers of a text whose length is in the marker, and of a text or bytes with a length of one byte.
const FIX_STR: u8 = 0xa0;
const LAST_FIX_STR: u8 = 0xbf;
const STR_8: u8 = 0xd9;
const BIN_8: u8 = 0xc4;

/// Reads values one after another.
pub struct Decoder<'de> {
    rest: &'de [u8],
    depth: usize,
    /// What `rest` is a part of, if values may share it.
    message: Option<&'de Bytes>,
}

/// The start of a value; for all but the last three, the whole of it.
enum Token<'de> {
    Nil,
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    F32(f32),
    F64(f64),
    Str(&'de str),
    Bytes(&'de [u8]),
    Extension(u8, &'de [u8]),
    Some,
    Array(usize),
    Map(usize),
}

impl<'de> Decoder<'de> {
    /// Starts at the first of `bytes`.
    #[inline]
    pub fn new(bytes: &'de [u8]) -> Self {
        Self { rest: bytes, depth: 0, message: None }
    }

    /// The same, for a message of which [`read_whole`](Self::read_whole) may keep a part.
    #[inline]
    pub fn sharing(message: &'de Bytes) -> Self {
        Self { message: Some(message), ..Self::new(message) }
    }

    /// Goes on after the next `len` bytes, or at the end.
    #[inline]
    #[must_use]
    pub fn skip(self, len: usize) -> Self {
        Self { rest: self.rest.get(len..).unwrap_or_default(), ..self }
    }

    /// Reads a whole argument, result or item. If that is a `Bytes` and most of a large message, it is
    /// not copied.
    #[inline]
    pub fn read_whole<T: Deserialize<'de> + 'static>(&mut self) -> Result<T, Error> {
        let mut value = None::<T>;
        if let Some(slot) = (&mut value as &mut dyn Any).downcast_mut::<Option<Bytes>>()
            && self.rest.first() != Some(&BIN_8)
        {
            *slot = self.share();
        }
        value.map_or_else(|| self.read(), Ok)
    }

    /// A lesser part is better copied, since it would keep the whole message in memory.
    fn share(&mut self) -> Option<Bytes> {
        let message = self.message?;
        let mut ahead = Self { ..*self };
        let Ok(Token::Bytes(bytes)) = ahead.token() else { return None };
        (bytes.len() >= LEAST_SHARED.max(message.len() / 2)).then(|| {
            *self = ahead;
            message.slice_ref(bytes)
        })
    }

    /// Reads the next value.
    #[inline]
    pub fn read<T: Deserialize<'de>>(&mut self) -> Result<T, Error> {
        self.read_seed(PhantomData)
    }

    /// serde fills a `Vec<u8>` byte by byte. Where one is asked for by its type, this copies it whole.
    #[inline]
    fn read_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        if typeid::of::<S>() == typeid::of::<PhantomData<Vec<u8>>>() {
            let mut ahead = Self { ..*self };
            let mut value = None::<S::Value>;
            if let Some(bytes) = ahead.byte_sequence()
                && let Ok(slot) = castaway::cast!(&mut value, &mut Option<Vec<u8>>)
            {
                *slot = Some(bytes.to_vec());
            }
            if let Some(value) = value {
                *self = ahead;
                return Ok(value);
            }
        }
        seed.deserialize(self)
    }

    /// The next value, if it is a sequence of `u8`. If not, nothing more can be read.
    fn byte_sequence(&mut self) -> Option<&'de [u8]> {
        let Ok(Token::Extension(EXT_BYTE_SEQUENCE, bytes)) = self.token() else { return None };
        Some(bytes)
    }

    /// How many bytes have not been read.
    #[inline]
    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    /// Fails if any bytes are left.
    pub fn finish(self) -> Result<(), Error> {
        if self.rest.is_empty() {
            Ok(())
        } else {
            Err(Error::new("bytes are left over after the value"))
        }
    }

    #[inline]
    fn take(&mut self, len: usize) -> Result<&'de [u8], Error> {
        self.rest.split_off(..len).ok_or_else(|| Error::new("the value is cut short"))
    }

    #[inline]
    fn fixed<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.take(N)?.try_into().map_err(Error::new)
    }

    #[inline]
    fn len(&mut self, width: usize) -> Result<usize, Error> {
        Ok(self.take(width)?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte)))
    }

    #[inline]
    fn text(&mut self, len: usize) -> Result<&'de str, Error> {
        std::str::from_utf8(self.take(len)?).map_err(Error::new)
    }

    fn extension(&mut self, len: usize) -> Result<Token<'de>, Error> {
        let [kind] = self.fixed()?;
        Ok(Token::Extension(kind, self.take(len)?))
    }

    fn token(&mut self) -> Result<Token<'de>, Error> {
        let [first] = self.fixed()?;
        Ok(match Marker::from_u8(first) {
            Marker::Null => Token::Nil,
            Marker::Reserved => Token::Some,
            Marker::False => Token::Bool(false),
            Marker::True => Token::Bool(true),
            Marker::FixPos(n) => Token::Unsigned(n.into()),
            Marker::FixNeg(n) => Token::Signed(n.into()),
            Marker::U8 => Token::Unsigned(u8::from_be_bytes(self.fixed()?).into()),
            Marker::U16 => Token::Unsigned(u16::from_be_bytes(self.fixed()?).into()),
            Marker::U32 => Token::Unsigned(u32::from_be_bytes(self.fixed()?).into()),
            Marker::U64 => Token::Unsigned(u64::from_be_bytes(self.fixed()?)),
            Marker::I8 => Token::Signed(i8::from_be_bytes(self.fixed()?).into()),
            Marker::I16 => Token::Signed(i16::from_be_bytes(self.fixed()?).into()),
            Marker::I32 => Token::Signed(i32::from_be_bytes(self.fixed()?).into()),
            Marker::I64 => Token::Signed(i64::from_be_bytes(self.fixed()?)),
            Marker::F32 => Token::F32(f32::from_be_bytes(self.fixed()?)),
            Marker::F64 => Token::F64(f64::from_be_bytes(self.fixed()?)),
            Marker::FixStr(len) => Token::Str(self.text(len.into())?),
            // Within each family below, the width of the length doubles from marker to marker.
            Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                Token::Str(self.len(1 << (first - STR_8)).and_then(|len| self.text(len))?)
            }
            Marker::Bin8 | Marker::Bin16 | Marker::Bin32 => {
                Token::Bytes(self.len(1 << (first - BIN_8)).and_then(|len| self.take(len))?)
            }
            Marker::Ext8 | Marker::Ext16 | Marker::Ext32 => {
                self.len(1 << (first - 0xc7)).and_then(|len| self.extension(len))?
            }
            Marker::FixExt1
            | Marker::FixExt2
            | Marker::FixExt4
            | Marker::FixExt8
            | Marker::FixExt16 => self.extension(1 << (first - 0xd4))?,
            Marker::FixArray(len) => Token::Array(len.into()),
            Marker::Array16 | Marker::Array32 => Token::Array(self.len(2 << (first - 0xdc))?),
            Marker::FixMap(len) => Token::Map(len.into()),
            Marker::Map16 | Marker::Map32 => Token::Map(self.len(2 << (first - 0xde))?),
        })
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        if self.depth >= MAX_DEPTH {
            return Err(Error::too_deep());
        }
        self.depth += 1;
        let result = read(self);
        self.depth -= 1;
        result
    }

    fn items<T>(
        &mut self,
        len: usize,
        visit: impl FnOnce(&mut Items<'_, 'de>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if len > self.rest.len() {
            return Err(Error::new("the value claims more elements than it has bytes"));
        }
        self.nested(|decoder| {
            let mut items = Items { decoder, left: len };
            let value = visit(&mut items)?;
            if items.left == 0 {
                Ok(value)
            } else {
                Err(Error::new("the value has too many elements"))
            }
        })
    }

    fn visit<V: Visitor<'de>>(&mut self, token: Token<'de>, visitor: V) -> Result<V::Value, Error> {
        match token {
            Token::Some => self.nested(|decoder| visitor.visit_some(decoder)),
            Token::Array(len) => self.items(len, |items| visitor.visit_seq(items)),
            Token::Map(len) => self.items(len, |items| visitor.visit_map(items)),
            scalar => visit_scalar(scalar, visitor),
        }
    }
}

/// Apart from [`Decoder::visit`], to keep the frames of a recursive read small.
fn visit_scalar<'de, V: Visitor<'de>>(token: Token<'de>, visitor: V) -> Result<V::Value, Error> {
    let wide = |bytes: &[u8]| bytes.try_into().map_err(Error::new);
    match token {
        Token::Nil => visitor.visit_unit(),
        Token::Bool(flag) => visitor.visit_bool(flag),
        Token::Unsigned(n) => visitor.visit_u64(n),
        Token::Signed(n) => visitor.visit_i64(n),
        Token::F32(x) => visitor.visit_f32(x),
        Token::F64(x) => visitor.visit_f64(x),
        Token::Str(text) => visitor.visit_borrowed_str(text),
        Token::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
        Token::Extension(EXT_I128, bytes) => visitor.visit_i128(i128::from_be_bytes(wide(bytes)?)),
        Token::Extension(EXT_U128, bytes) => visitor.visit_u128(u128::from_be_bytes(wide(bytes)?)),
        Token::Extension(EXT_BYTE_SEQUENCE, bytes) => {
            SeqDeserializer::new(bytes.iter().copied().map(Byte)).deserialize_any(visitor)
        }
        _ => Err(Error::new("the value has an unknown extension")),
    }
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = Error;

    /// Out of line, so that the short ways below, for the commonest values, can be inlined.
    #[inline(never)]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let token = self.token()?;
        self.visit(token, visitor)
    }

    /// Every result, and every item of a stream, begins with one.
    #[inline]
    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let [flag @ (FALSE | TRUE), rest @ ..] = self.rest else {
            return self.deserialize_any(visitor);
        };
        self.rest = rest;
        visitor.visit_bool(*flag == TRUE)
    }

    #[inline]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let (len, rest) = match self.rest {
            [marker @ FIX_STR..=LAST_FIX_STR, rest @ ..] => (marker - FIX_STR, rest),
            [STR_8, len, rest @ ..] => (*len, rest),
            _ => return self.deserialize_any(visitor),
        };
        self.rest = rest;
        visitor.visit_borrowed_str(self.text(len.into())?)
    }

    #[inline]
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    #[inline]
    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    #[inline]
    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let [BIN_8, len, rest @ ..] = self.rest else { return self.deserialize_any(visitor) };
        self.rest = rest;
        visitor.visit_borrowed_bytes(self.take(usize::from(*len))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.rest {
            [NIL, rest @ ..] => {
                self.rest = rest;
                return visitor.visit_none();
            }
            [SOME, rest @ ..] => self.rest = rest,
            _ => {}
        }
        self.nested(|decoder| visitor.visit_some(decoder))
    }

    /// JSON writes bytes as an array, so a type may write the one and read the other.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.token()? {
            Token::Bytes(bytes) => self.visit(Token::Extension(EXT_BYTE_SEQUENCE, bytes), visitor),
            token => self.visit(token, visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        // `RawValue` asks for a newtype, but writes and expects a struct.
        if name.starts_with("$serde_json::private::") {
            return self.deserialize_any(visitor);
        }
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.token()? {
            Token::Str(variant) => visitor.visit_enum(variant.into_deserializer()),
            Token::Map(1) => {
                self.items(1, |entry| visitor.visit_enum(MapAccessDeserializer::new(entry)))
            }
            _ => Err(Error::new("expected an enum")),
        }
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char bytes unit unit_struct tuple_struct
        map struct ignored_any
    }
}

/// The elements of an array, or the entries of a map.
struct Items<'a, 'de> {
    decoder: &'a mut Decoder<'de>,
    left: usize,
}

impl<'de> de::SeqAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        self.decoder.read_seed(seed).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.decoder.read_seed(seed)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

/// One element of a sequence of `u8`.
struct Byte(u8);

impl<'de> IntoDeserializer<'de, Error> for Byte {
    type Deserializer = Self;

    #[inline]
    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Byte {
    type Error = Error;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u8(self.0)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}
