//! A serde deserialiser over layered settings that says where each error is.
//!
//! It lets the target type decide how a variable is read, and notes the keys that nothing asked for.

use std::cell::RefCell;
use std::fmt;

use figment::value::{Dict, Num, Value};
use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{self, Deserializer, Expected, IntoDeserializer, Unexpected, Visitor};

use super::layers::{Layered, spells};
use super::written::parse_value;

pub(super) type Path = Vec<String>;

/// What went wrong. No variant quotes a value, except in a message of the user's own type.
#[derive(Debug)]
pub(super) enum Cause {
    Mismatch { expected: String },
    Variant { written: String, known: &'static [&'static str] },
    Missing(&'static str),
    Unknown(String, &'static [&'static str]),
    Custom(String),
}

#[derive(Debug)]
pub(super) struct Error {
    pub(super) cause: Cause,
    pub(super) path: Option<Path>,
    /// Whether the value at `path` may be, or hold, a secret.
    pub(super) private: bool,
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self { cause, path: None, private: false }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.cause)
    }
}

impl std::error::Error for Error {}

impl de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Cause::Custom(message.to_string()).into()
    }

    fn invalid_type(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Cause::Mismatch { expected: expected.to_string() }.into()
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::invalid_type(found, expected)
    }

    fn unknown_variant(written: &str, known: &'static [&'static str]) -> Self {
        Cause::Variant { written: written.to_owned(), known }.into()
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Cause::Unknown(key.to_owned(), known).into()
    }

    fn missing_field(key: &'static str) -> Self {
        Cause::Missing(key).into()
    }
}

/// How one attempt departs from the values as given.
#[derive(Clone, Default)]
pub(super) struct Changes {
    /// Values to pass over, because their error is known.
    pub(super) left_out: Vec<Path>,
    /// Variables to read as TOML, although no type asked for that.
    pub(super) typed: Vec<Path>,
    /// A value to replace by one that no type accepts.
    pub(super) spoilt: Option<Path>,
}

/// What one attempt saw.
#[derive(Default)]
pub(super) struct Findings {
    /// Keys that their struct does not have, with those that it has.
    pub(super) unknown: Vec<(Path, &'static [&'static str])>,
    /// Keys that serde set aside for a flattened struct or a tagged enum, out of our sight.
    pub(super) buffered: Vec<Path>,
    /// Variables that were read with no type to go by.
    pub(super) untyped: Vec<Path>,
    /// Fields that nothing sets.
    pub(super) unset: Vec<Path>,
}

pub(super) struct Attempt<'a> {
    pub(super) layered: &'a Layered,
    pub(super) changes: &'a Changes,
    pub(super) findings: RefCell<Findings>,
}

pub(super) struct Reader<'a> {
    attempt: &'a Attempt<'a>,
    value: &'a Value,
    path: Path,
    /// Whether `value` is text that may stand for any type: a variable, or a table's key.
    loose: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(attempt: &'a Attempt<'a>) -> Self {
        Self { attempt, value: &attempt.layered.root, path: Path::new(), loose: false }
    }

    fn child(&self, step: &str, value: &'a Value) -> Self {
        let path = [&self.path[..], &[step.to_owned()]].concat();
        let loose = value.as_str().is_some() && self.attempt.layered.variable(value).is_some();
        Self { attempt: self.attempt, value, path, loose }
    }

    fn locate<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        result.map_err(|mut error| {
            error.path.get_or_insert_with(|| self.path.clone());
            error
        })
    }

    /// Runs `read` on the value, parsed first if it is loose text.
    fn typed<T>(self, read: impl FnOnce(Reader<'_>) -> Result<T, Error>) -> Result<T, Error> {
        let parsed = self.value.as_str().filter(|_| self.loose).and_then(parse_value);
        let value = parsed.as_ref().unwrap_or(self.value);
        read(Reader { attempt: self.attempt, value, path: self.path, loose: false })
    }

    fn visit<'de, V: Visitor<'de>>(&self, visitor: V) -> Result<V::Value, Error> {
        self.locate(match self.value {
            _ if self.attempt.changes.spoilt.as_ref() == Some(&self.path) => {
                visitor.visit_bytes(&[0xff])
            }
            Value::String(_, text) => visitor.visit_str(text),
            Value::Char(_, c) => visitor.visit_char(*c),
            Value::Bool(_, flag) => visitor.visit_bool(*flag),
            Value::Empty(..) => visitor.visit_unit(),
            Value::Num(_, Num::I128(n)) => match (u64::try_from(*n), i64::try_from(*n)) {
                (Ok(n), _) => visitor.visit_u64(n),
                (_, Ok(n)) => visitor.visit_i64(n),
                _ => visitor.visit_i128(*n),
            },
            Value::Num(_, n) => visitor.visit_f64(n.to_f64().unwrap_or(f64::NAN)),
            Value::Array(_, items) => {
                let items = items.iter().enumerate().map(|(i, v)| self.child(&i.to_string(), v));
                SeqDeserializer::new(items.filter(Self::is_kept)).deserialize_any(visitor)
            }
            Value::Dict(_, table) => self.visit_table(table, None, |map| visitor.visit_map(map)),
        })
    }

    fn is_kept(&self) -> bool {
        !self.attempt.changes.left_out.contains(&self.path)
    }

    fn visit_table<'de, T>(
        &self,
        table: &'a Dict,
        fields: Option<&'static [&'static str]>,
        visit: impl for<'k> FnOnce(Entries<'de, 'k>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut entries = Vec::new();
        for (key, value) in table {
            let child = self.child(key, value);
            let from_variable = self.attempt.layered.variable(value).is_some();
            let is_it = |field: &&&str| **field == key || (from_variable && spells(key, field));
            match fields.map(|fields| (fields.iter().find(is_it), fields)) {
                Some((None, fields)) => {
                    self.attempt.findings.borrow_mut().unknown.push((child.path, fields))
                }
                _ if !child.is_kept() => {}
                Some((Some(field), _)) => entries.push((Value::from(*field), child)),
                None => entries.push((Value::from(key.clone()), child)),
            }
        }
        let is_set = |field: &&&str| entries.iter().any(|(key, _)| key.as_str() == Some(field));
        let unset = fields.unwrap_or_default().iter().filter(|field| !is_set(field));
        self.attempt
            .findings
            .borrow_mut()
            .unset
            .extend(unset.map(|field| self.child(field, self.value).path));
        let (keys, values): (Vec<Value>, Vec<Self>) = entries.into_iter().unzip();
        let entries = keys.iter().zip(values).map(|(key, value)| {
            (
                Reader { attempt: self.attempt, value: key, path: value.path.clone(), loose: true },
                value,
            )
        });
        visit(MapDeserializer::new(entries.collect::<Vec<_>>().into_iter()))
    }

    /// Notes the keys of a table that serde will buffer before it knows their types.
    fn note_buffered(&self, visitor: &dyn Expected) {
        let expects = visitor.to_string();
        if expects.starts_with("struct ") || expects.starts_with("internally tagged enum ") {
            let keys = self.value.as_dict().into_iter().flatten();
            let paths = keys.map(|(key, value)| self.child(key, value).path);
            self.attempt.findings.borrow_mut().buffered.extend(paths);
        }
    }
}

type Entries<'de, 'a> = MapDeserializer<'de, std::vec::IntoIter<(Reader<'a>, Reader<'a>)>, Error>;

impl<'de> IntoDeserializer<'de, Error> for Reader<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! read_typed {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.typed(|reader| reader.visit(visitor))
        }
    )*};
}

macro_rules! read_text {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.visit(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Error;

    read_typed! {
        deserialize_bool deserialize_f32 deserialize_f64 deserialize_seq deserialize_unit
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
    }

    read_text! {
        deserialize_char deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf
        deserialize_identifier
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.note_buffered(&visitor);
        if self.loose && self.attempt.changes.typed.contains(&self.path) {
            return self.typed(|reader| reader.visit(visitor));
        }
        if self.loose && self.attempt.layered.variable(self.value).is_some() {
            self.attempt.findings.borrow_mut().untyped.push(self.path.clone());
        }
        self.visit(visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.note_buffered(&visitor);
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.value.as_dict() {
            Some(table) => self.visit_table(table, Some(&[]), |_| visitor.visit_unit()),
            None => self.visit(visitor),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        let is_secret = name == super::secret::TYPE_NAME;
        // A secret from a variable is its text, whatever that looks like.
        let reader = Self { loose: self.loose && !is_secret, ..self };
        visitor
            .visit_newtype_struct(reader)
            .map_err(|e| Error { private: e.private || is_secret, ..e })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.typed(|reader| match reader.value.as_dict() {
            Some(table) => {
                reader.locate(reader.visit_table(table, Some(fields), |m| visitor.visit_map(m)))
            }
            None => reader.visit(visitor),
        })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let loose = self.loose && self.value.as_str().is_some_and(|text| text.starts_with('{'));
        Self { loose, ..self }.typed(|reader| {
            reader.locate(match reader.value {
                Value::String(_, name) => visitor.visit_enum(name.as_str().into_deserializer()),
                Value::Dict(_, table) if table.len() == 1 => reader.visit_table(table, None, |m| {
                    visitor.visit_enum(MapAccessDeserializer::new(m))
                }),
                _ => reader.visit(visitor),
            })
        })
    }
}
