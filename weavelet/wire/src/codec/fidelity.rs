//! Makes sure that a value will be read as what it was.
//!
//! Most types say what they expect, and then their bytes can mean only one thing. Others guess from
//! what they find: an untagged enum takes its first variant that fits. The writer of such a type
//! reads its own bytes back, and compares the [`outline`]s of the two values.

use std::any::{TypeId, type_name};
use std::cell::RefCell;

use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::outline::outline;
use super::{Encoder, Error, decode, shape};

impl Encoder {
    /// Appends a value, or fails if it would be read as another `T`.
    #[inline]
    pub fn write_exactly<T: Serialize + DeserializeOwned + 'static>(
        &mut self,
        value: &T,
    ) -> Result<(), Error> {
        // This also tells apart two variants that serde shows alike.
        self.write_checked(value, |read: &T| {
            std::mem::discriminant(read) == std::mem::discriminant(value)
        })
    }

    /// The same, for a value that is read as a `T` but is not one, as `&str` is read as `Box<str>`.
    #[inline]
    pub fn write_exactly_as<T: Serialize + DeserializeOwned + 'static>(
        &mut self,
        value: &(impl Serialize + ?Sized),
    ) -> Result<(), Error> {
        self.write_checked(value, |_: &T| true)
    }

    #[inline]
    fn write_checked<T: Serialize + DeserializeOwned + 'static>(
        &mut self,
        value: &(impl Serialize + ?Sized),
        is_same_variant: impl Fn(&T) -> bool,
    ) -> Result<(), Error> {
        let start = self.as_bytes().len();
        self.write(value)?;
        if !self.is_strict || self.trusted == Some(TypeId::of::<T>()) {
            return Ok(());
        }
        self.read_back(start, value, is_same_variant)
    }

    #[inline(never)]
    fn read_back<T: Serialize + DeserializeOwned + 'static>(
        &mut self,
        start: usize,
        value: &(impl Serialize + ?Sized),
        is_same_variant: impl Fn(&T) -> bool,
    ) -> Result<(), Error> {
        if !guesses::<T>() {
            self.trusted = Some(TypeId::of::<T>());
            return Ok(());
        }
        let check = |encoder: &Self| {
            let read: T = decode(&encoder.as_bytes()[start..])?;
            let is_same = is_same_variant(&read) && outline(&read)? == outline(value)?;
            is_same.then_some(()).ok_or_else(|| changed(type_name::<T>()))
        };
        check(self).or_else(|first| {
            // `String` accepts bytes that happen to be UTF-8, but never a sequence.
            self.truncate(start);
            self.bytes_as_sequence = true;
            let written = self.write(value);
            self.bytes_as_sequence = false;
            written.and_then(|()| check(self)).map_err(|_| first)
        })
    }
}

#[cold]
fn changed(name: &str) -> Error {
    Error::new(format_args!(
        "this `{name}` would arrive as another value. If it holds an untagged enum, an earlier variant fits too; give the enum a tag, or reorder its variants"
    ))
}

/// Whether some part of `T` is read with no type in hand, or is out of the shape's sight.
fn guesses<T: DeserializeOwned + 'static>() -> bool {
    thread_local! {
        static KNOWN: RefCell<FxHashMap<TypeId, bool>> = RefCell::default();
    }
    let id = TypeId::of::<T>();
    KNOWN.with_borrow(|known| known.get(&id).copied()).unwrap_or_else(|| {
        // `serde_json::Value` has one variant for each kind of value, and so needs no guess.
        let shape = shape::<T>().replace("any any valid JSON value", "");
        let guesses = shape.contains("any ") || shape.contains('?');
        KNOWN.with_borrow_mut(|known| known.insert(id, guesses));
        guesses
    })
}
