//! `#[weavelet(…)]`.

use syn::Attribute;
use syn::meta::ParseNestedMeta;

use crate::errors::Errors;

/// Removes our attributes, and hands each of their options to `read`.
pub(crate) fn take(
    attributes: &mut Vec<Attribute>,
    errors: &mut Errors,
    mut read: impl FnMut(ParseNestedMeta<'_>) -> syn::Result<()>,
) {
    for attribute in attributes.extract_if(.., |a| a.path().is_ident("weavelet")) {
        errors.note(attribute.parse_nested_meta(&mut read));
    }
}

/// Whether this is `#[async_trait]`, by any path.
pub(crate) fn is_async_trait(attribute: &Attribute) -> bool {
    attribute.path().segments.last().is_some_and(|last| last.ident == "async_trait")
}

/// The `#[cfg]` attributes, which whatever is generated from an item must share.
pub(crate) fn conditions(attributes: &[Attribute]) -> Vec<Attribute> {
    attributes.iter().filter(|a| a.path().is_ident("cfg")).cloned().collect()
}
