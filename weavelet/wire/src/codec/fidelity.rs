//! Makes sure that a value will be read as what it was.
//!
//! Most types say what they expect, and then their bytes can mean only one thing. Others guess from
//! what they find: an untagged enum takes its first variant that fits. The writer of such a type reads
//! its own bytes back, and compares the two values. serde does not say which variant of an untagged enum
//! it is writing, so that takes the type's `PartialEq` or `Debug`.

use std::any::{Any, TypeId, type_name};
use std::cell::RefCell;

use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::outline::outline;
use super::shape::has_untagged_enum;
use super::{Encoder, Error, decode, picture, shape};

/// A type's `PartialEq`, if it has one.
pub type Equality<T> = Option<fn(&T, &T) -> bool>;
/// A type's `Debug`, if it has one.
pub type Picture<T> = Option<fn(&T) -> String>;
/// Offers the means of each type that it knows to a slot. Only code that names a type can find them.
pub type FindMeans = fn(Slot<'_>);

/// Takes the means of one type, and ignores those of any other.
pub struct Slot<'a>(&'a mut dyn Any);

impl Slot<'_> {
    /// Offers the means of `T`.
    pub fn fill<T: ?Sized + 'static>(&mut self, equality: Equality<T>, picture: Picture<T>) {
        if let Some(means) = self.0.downcast_mut() {
            *means = Means { equality, picture };
        }
    }
}

/// The ways to compare two values of a type.
struct Means<T: ?Sized> {
    equality: Equality<T>,
    picture: Picture<T>,
}

impl<T: Serialize + ?Sized + 'static> Means<T> {
    fn find(find_means: FindMeans) -> Self {
        let mut means = Self { equality: None, picture: None };
        find_means(Slot(&mut means));
        means
    }

    fn are_none(&self) -> bool {
        self.equality.is_none() && self.picture.is_none()
    }

    /// `None` without `PartialEq`, and for a value that is not equal to itself, as one with a NaN.
    fn are_equal(&self, sent: &T, read: &T) -> Option<bool> {
        let equal = self.equality?;
        if equal(sent, read) { Some(true) } else { equal(sent, sent).then_some(false) }
    }

    fn differ(&self, sent: &T, read: &T) -> bool {
        let look_alike = || self.picture.map(|show| picture::are_alike(&show(sent), &show(read)));
        self.are_equal(sent, read).or_else(look_alike) == Some(false)
    }

    /// Whether `read` has another variant somewhere. What the type itself has left out does not count, but
    /// only `Debug` can tell that apart.
    fn has_other_variant(&self, sent: &T, read: &T) -> bool {
        match (self.are_equal(sent, read), self.picture) {
            (Some(true), _) => false,
            (_, Some(show)) => picture::has_new_name(sent, &show(sent), &show(read)),
            (are_equal, None) => are_equal == Some(false),
        }
    }
}

/// Whether a `T`, which is read as an `R`, might arrive as another variant with no means to tell.
pub fn is_blind<T: Serialize + ?Sized + 'static, R: DeserializeOwned + 'static>(
    find_means: FindMeans,
) -> bool {
    nature::<R>() == Nature::Untagged && Means::<T>::find(find_means).are_none()
}

impl Encoder {
    /// Appends a value, or fails if it would be read as another `T`.
    #[inline]
    pub fn write_exactly<T: Serialize + DeserializeOwned + 'static>(
        &mut self,
        value: &T,
    ) -> Result<(), Error> {
        self.write_checked(value, Some(value), |read: &T| Some(read))
    }

    /// The same for a value that is lent, as `str` is read as `Box<str>`.
    #[inline]
    pub fn write_lent<T: Serialize + ?Sized + 'static>(&mut self, value: &T) -> Result<(), Error>
    where
        Box<T>: Serialize + DeserializeOwned,
    {
        self.write_checked(value, Some(value), |read| Some(Box::<T>::as_ref(read)))
    }

    /// The same for one that may be missing.
    #[inline]
    pub fn write_optional<T: Serialize + ?Sized + 'static>(
        &mut self,
        value: Option<&T>,
    ) -> Result<(), Error>
    where
        Box<T>: Serialize + DeserializeOwned,
    {
        self.write_checked(&value, value, |read: &Option<Box<T>>| read.as_deref())
    }

    /// `whole` is written and read as an `R`. It holds `value`, which `within` finds in what is read.
    #[inline]
    fn write_checked<T: Serialize + ?Sized + 'static, R: Serialize + DeserializeOwned + 'static>(
        &mut self,
        whole: &(impl Serialize + ?Sized),
        value: Option<&T>,
        within: fn(&R) -> Option<&T>,
    ) -> Result<(), Error> {
        // An audit of values that stay in this process leaves alone those that it cannot compare.
        if self.is_auditing && !self.is_strict && Means::<T>::find(self.find_means).are_none() {
            return Ok(());
        }
        let start = self.as_bytes().len();
        self.write(whole)?;
        if !self.is_auditing && (!self.is_strict || self.trusted == Some(TypeId::of::<R>())) {
            return Ok(());
        }
        self.read_back(start, whole, value, within)
    }

    #[inline(never)]
    fn read_back<T: Serialize + ?Sized + 'static, R: Serialize + DeserializeOwned + 'static>(
        &mut self,
        start: usize,
        whole: &(impl Serialize + ?Sized),
        value: Option<&T>,
        within: fn(&R) -> Option<&T>,
    ) -> Result<(), Error> {
        let nature = nature::<R>();
        if nature == Nature::Plain && !self.is_auditing {
            self.trusted = Some(TypeId::of::<R>());
            return Ok(());
        }
        let means = Means::<T>::find(self.find_means);
        let check = |encoder: &Self| {
            let read: R = decode(&encoder.as_bytes()[start..])?;
            let is_mistaken = value
                .zip(within(&read))
                .is_some_and(|(sent, read)| means.has_other_variant(sent, read));
            let is_same = !is_mistaken && outline(&read)? == outline(whole)?;
            is_same.then_some(()).ok_or_else(|| changed(type_name::<R>()))
        };
        if nature != Nature::Plain && self.is_strict {
            check(self).or_else(|first| {
                // `String` accepts bytes that happen to be UTF-8, but never a sequence.
                self.truncate(start);
                self.bytes_as_sequence = true;
                let written = self.write(whole);
                self.bytes_as_sequence = false;
                written.and_then(|()| check(self)).map_err(|_| first)
            })?;
        }
        if self.is_auditing
            && !means.are_none()
            && let Ok(read) = decode::<R>(&self.as_bytes()[start..])
            && value.zip(within(&read)).is_some_and(|(sent, read)| means.differ(sent, read))
        {
            self.changed = Some(type_name::<T>());
        }
        Ok(())
    }
}

#[cold]
fn changed(name: &str) -> Error {
    Error::new(format_args!(
        "this `{name}` would arrive as another value. If it holds an untagged enum, an earlier variant fits too; give the enum a tag, or reorder its variants. If it only skips a field, give it `Debug`"
    ))
}

/// How sure a type is to be read as it was written.
#[derive(Clone, Copy, PartialEq)]
enum Nature {
    Plain,
    /// Some part is read with no type in hand, or is out of the shape's sight.
    Guessing,
    /// It is known to hold an untagged enum.
    Untagged,
}

fn nature<T: DeserializeOwned + 'static>() -> Nature {
    thread_local! {
        static KNOWN: RefCell<FxHashMap<TypeId, Nature>> = RefCell::default();
    }
    let id = TypeId::of::<T>();
    KNOWN.with_borrow(|known| known.get(&id).copied()).unwrap_or_else(|| {
        // `serde_json::Value` has one variant for each kind of value, and so needs no guess.
        let shape = shape::<T>().replace("any any valid JSON value", "");
        let nature = match shape.contains("any ") || shape.contains('?') {
            false => Nature::Plain,
            true if has_untagged_enum::<T>() => Nature::Untagged,
            true => Nature::Guessing,
        };
        KNOWN.with_borrow_mut(|known| known.insert(id, nature));
        nature
    })
}
