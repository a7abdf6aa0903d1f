//! What can label a metric.

use std::borrow::Cow;

/// The labels of a metric. Derive it on a struct.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot label a metric",
    note = "put `#[derive(weavelet::metrics::Labels)]` on a struct with a field for each label"
)]
pub trait Labels {
    #[doc(hidden)]
    const NAMES: &'static [&'static str];

    #[doc(hidden)]
    fn values(&self, each: &mut dyn FnMut(&str));
}

impl Labels for () {
    const NAMES: &'static [&'static str] = &[];

    fn values(&self, _: &mut dyn FnMut(&str)) {}
}

/// The value of one label: a string, an integer, a boolean, or an enum that derives this.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the value of a label",
    note = "use a string, an integer, a boolean, or an enum with `#[derive(weavelet::metrics::LabelValue)]`"
)]
pub trait LabelValue {
    /// The value as Prometheus gets it.
    fn text(&self) -> Cow<'_, str>;
}

macro_rules! label_value {
    (|$value:ident| $text:expr; $($type:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl LabelValue for $type {
            fn text(&self) -> Cow<'_, str> {
                let $value = self;
                $text
            }
        }
    )*};
}

label_value!(|text| Cow::Borrowed(text); &str, String, Box<str>, std::sync::Arc<str>, Cow<'_, str>);
label_value!(|flag| Cow::Borrowed(if *flag { "true" } else { "false" }); bool);
label_value!(|number| Cow::Owned(number.to_string()); u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);
