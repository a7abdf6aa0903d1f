//! Who is asking, as far as cookies tell.

use axum::extract::FromRequestParts;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use weavelet::{Error, Result};

use crate::money::HOME;

pub(super) struct Visitor {
    pub(super) id: String,
    pub(super) currency: String,
    is_new: bool,
}

/// An id that nobody can guess.
pub(super) fn new_id() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(Error::msg)?;
    Ok(format!("{:032x}", u128::from_be_bytes(bytes)))
}

pub(super) fn is_id(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// `SameSite` keeps other sites from posting forms in the visitor's name.
pub(super) fn with_cookie(name: &str, value: &str, response: impl IntoResponse) -> Response {
    let cookie = format!("{name}={value}; Path=/; Max-Age=2592000; HttpOnly; SameSite=Lax");
    ([(SET_COOKIE, cookie)], response).into_response()
}

impl Visitor {
    /// Gives a new visitor their id along with the response.
    pub(super) fn gets(&self, response: impl IntoResponse) -> Result<Response> {
        Ok(if self.is_new {
            with_cookie("visitor", &self.id, response)
        } else {
            response.into_response()
        })
    }
}

impl<S: Sync> FromRequestParts<S> for Visitor {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let cookie = |name: &str| {
            let all =
                parts.headers.get_all(COOKIE).iter().filter_map(|header| header.to_str().ok());
            all.flat_map(|header| header.split(';')).find_map(|pair| pair.trim().strip_prefix(name))
        };
        let known = cookie("visitor=").filter(|id| is_id(id));
        Ok(Self {
            id: known.map_or_else(new_id, |id| Ok(id.to_owned()))?,
            currency: cookie("currency=").unwrap_or(HOME).to_owned(),
            is_new: known.is_none(),
        })
    }
}
