//! Finds out whether the types in a method's signature have `PartialEq` and `Debug`.
//!
//! They need not, so no bound can ask for them. As in [`show`](super::show), the macro knows the concrete
//! types, and method lookup takes the first of several traits that fits.

use std::fmt::Debug;
use std::marker::PhantomData;

use weavelet_wire::codec::{Equality, Picture};

use crate::Streaming;

/// Stands for the type `T`.
pub struct Probe<T: ?Sized>(PhantomData<fn(&T)>);

impl<T: ?Sized> Probe<T> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

/// A value, the error of a stream's item, and the error of a result.
type Parts<T, E, F> = (Probe<T>, Probe<E>, Probe<F>);

macro_rules! lookups {
    ($($name:ident::$method:ident [$($generics:tt)*] for $probe:ty => $output:ty = $value:expr;)*) => {
        /// The traits among which method lookup chooses. Those for more references come first.
        pub mod traits {
            pub use super::{$($name as _),*};
        }
        $(
            /// One of the [`traits`].
            pub trait $name {
                /// What it finds.
                type Found;
                /// Finds that.
                fn $method(&self) -> Self::Found;
            }

            impl<$($generics)*> $name for $probe {
                type Found = $output;

                fn $method(&self) -> $output {
                    $value
                }
            }
        )*
    };
}

lookups! {
    HasEquality::equality [T: PartialEq + ?Sized] for &Probe<T> => Equality<T> = Some(T::eq);
    LacksEquality::equality [T: ?Sized] for Probe<T> => Equality<T> = None;
    HasPicture::picture [T: Debug + ?Sized] for &Probe<T> => Picture<T> = Some(|value| format!("{value:?}"));
    LacksPicture::picture [T: ?Sized] for Probe<T> => Picture<T> = None;

    OfResultWithStream::parts [T, E, F] for &&&Probe<Result<Streaming<T, E>, F>> => Parts<T, E, F> = parts();
    OfResult::parts [T, F] for &&Probe<Result<T, F>> => Parts<T, (), F> = parts();
    OfStream::parts [T, E] for &Probe<Streaming<T, E>> => Parts<T, E, ()> = parts();
    OfOther::parts [T] for Probe<T> => Parts<T, (), ()> = parts();
}

fn parts<T, E, F>() -> Parts<T, E, F> {
    (Probe::NEW, Probe::NEW, Probe::NEW)
}
