//! A secret, a key or an `env_file`.

use std::path::PathBuf;

use crate::source::Located;

/// A file that deployers keep private, and ship only to the hosts that read it.
#[derive(Clone, Debug)]
pub struct PrivateFile {
    /// Its absolute path.
    pub path: Located<PathBuf>,
    /// The credential that stands in for it.
    pub credential: String,
}
