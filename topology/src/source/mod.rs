//! A file's text, and places in it.

mod conceal;

use std::fmt;
use std::io::Read;
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::credential;
use crate::decode::{decode, decode_lossy};
use crate::report::{Excerpt, Problem};

/// The largest file that is read.
const MAX_BYTES: u64 = 16 << 20;

/// What a source is, which decides where it may hold secrets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// `weaver.toml`, or settings in TOML.
    Config,
    Topology,
    Yaml,
    Json,
}

pub(crate) struct Source {
    /// As the user wrote it, for messages.
    pub(crate) path: PathBuf,
    /// The absolute directory that paths in the file are relative to.
    pub(crate) dir: PathBuf,
    pub(crate) text: String,
    pub(crate) kind: Kind,
    line_starts: Vec<usize>,
    /// For each line, whether it is known to hold no secret.
    public: Option<Vec<bool>>,
}

impl Source {
    pub(crate) fn read(path: &Path, kind: Kind) -> Result<Arc<Self>, Problem> {
        let name = if kind == Kind::Config { credential::CONFIG } else { credential::TOPOLOGY };
        Self::read_as(path, name, kind)
    }

    /// The same, where the credential `name` stands in for it.
    pub(crate) fn read_as(path: &Path, name: &str, kind: Kind) -> Result<Arc<Self>, Problem> {
        let shown = path.display();
        let mut bytes = Vec::new();
        credential::open(path, name)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                Problem::error(
                    format!("cannot read {shown}: {error}"),
                    "give the path of a file that this user may read",
                )
            })?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(Problem::error(
                format!("{shown} is larger than the limit of 16 MiB"),
                "check that this is the right file",
            ));
        }
        let source = Self::new(path, decode_lossy(&bytes).replace("\r\n", "\n"), kind);
        if source.text.contains('\0') {
            return Err(Problem::error(
                format!("{shown} is not text, or is UTF-16 without a byte order mark"),
                "see that this is the right file, and save it as UTF-8",
            ));
        }
        // An accent in a comment, from an editor with an old code page, changes no value.
        let lost = source.text.split_inclusive('\n').zip(&source.line_starts);
        let mut lost =
            lost.filter_map(|(line, start)| Some(start + line.find(char::REPLACEMENT_CHARACTER)?));
        match lost.find(|&at| !source.in_comment(at)).filter(|_| decode(&bytes).is_err()) {
            None => Ok(source),
            Some(at) => Err(source.place(at..at + 1).error(
                "this is not UTF-8, and its code page cannot be guessed",
                "save the file as UTF-8",
            )),
        }
    }

    pub(crate) fn new(path: &Path, text: String, kind: Kind) -> Arc<Self> {
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(i, _)| i + 1));
        Arc::new(Self {
            path: path.to_owned(),
            dir: absolute.parent().map(Path::to_owned).unwrap_or_default(),
            line_starts: line_starts.collect(),
            public: match kind {
                Kind::Config => Some(conceal::public_lines(&text)),
                Kind::Topology => Some(conceal::lines_outside_env(&text)),
                Kind::Yaml | Kind::Json => None,
            },
            kind,
            text,
        })
    }

    pub(crate) fn place(self: &Arc<Self>, span: Range<usize>) -> Place {
        Place { source: Arc::clone(self), span }
    }

    /// The index and the byte range of the line that holds `offset`.
    fn line_at(&self, offset: usize) -> (usize, Range<usize>) {
        let index = self.line_starts.partition_point(|&start| start <= offset) - 1;
        let end = self.line_starts.get(index + 1).map_or(self.text.len(), |next| next - 1);
        (index, self.line_starts[index]..end)
    }

    fn in_comment(&self, offset: usize) -> bool {
        let (_, line) = self.line_at(offset);
        conceal::has_comment(&self.text[line.start..offset])
    }

    fn excerpt(&self, span: &Range<usize>, reveal: bool) -> Excerpt {
        /// How many characters are shown on each side of the mark's start.
        const REACH: usize = 100;
        let start = self.text.floor_char_boundary(span.start);
        let (index, line) = self.line_at(start);
        let end = self.text.ceil_char_boundary(span.end.clamp(start, line.end));
        let column = self.text[line.start..start].chars().count();
        let marked = column..column + self.text[start..end].chars().count();

        let written: Vec<char> = self.text[line].chars().take(column + REACH).collect();
        let mut shown = written.clone();
        if self.public.as_ref().is_none_or(|public| !public[index]) {
            if self.public.is_none() {
                conceal::hide_all_but_marked_key(&mut shown, &marked)
            } else {
                conceal::hide_values(&mut shown)
            }
            if reveal {
                let marked = marked.start..marked.end.min(shown.len());
                shown[marked.clone()].copy_from_slice(&written[marked]);
            }
        }
        let mut text = String::new();
        let mut mark = (0, 0);
        for (i, c) in shown.into_iter().chain([' ']).enumerate().skip(column.saturating_sub(REACH))
        {
            if i == marked.start {
                mark.0 = text.len();
            }
            text.push(if c.is_control() { ' ' } else { c });
            if i < marked.end.max(marked.start + 1) {
                mark.1 = text.len();
            }
        }
        Excerpt {
            file: self.path.display().to_string(),
            line: index + 1,
            column: column + 1,
            text,
            mark,
        }
    }
}

/// A stretch of one of the two files.
#[derive(Clone)]
pub struct Place {
    pub(crate) source: Arc<Source>,
    span: Range<usize>,
}

impl Place {
    /// An error that points here.
    pub fn error(&self, message: impl Into<String>, help: impl Into<String>) -> Problem {
        let excerpt = Some(Box::new(self.source.excerpt(&self.span, false)));
        Problem { excerpt, ..Problem::error(message, help) }
    }

    /// An error that shows the text here, which the caller knows to be no secret.
    pub(crate) fn error_showing(&self, message: String, help: String) -> Problem {
        let excerpt = Some(Box::new(self.source.excerpt(&self.span, true)));
        Problem { excerpt, ..Problem::error(message, help) }
    }

    pub(crate) fn begins_with(&self, any: &[char]) -> bool {
        self.source.text.get(self.span.start..).is_some_and(|text| text.starts_with(any))
    }

    /// The line number, from 1.
    pub fn line(&self) -> usize {
        self.source.line_at(self.span.start).0 + 1
    }

    pub(crate) fn holding<T>(&self, value: T) -> Located<T> {
        Located { value, place: self.clone() }
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.source.path.display(), self.line())
    }
}

/// A value, and where it was written.
#[derive(Clone, Debug)]
pub struct Located<T> {
    /// The value.
    pub value: T,
    /// Where it was written.
    pub place: Place,
}

impl<T> Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}
