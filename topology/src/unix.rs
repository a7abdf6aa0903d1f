//! Reads and writes that hold up whatever kind of file is at the other end.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

/// Opens a regular file, or `/dev/null`, and refuses any other at once.
///
/// Weaver reads each of its inputs more than once, and in more than one process. A pipe would seem
/// empty the second time.
pub fn open_regular(path: &Path) -> io::Result<File> {
    // Opening a pipe would otherwise wait for its writer. A regular file ignores the flag.
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    let kind = file.metadata()?;
    if kind.is_dir() {
        Err(Errno::ISDIR.into())
    } else if kind.is_file() || path == Path::new("/dev/null") {
        Ok(file)
    } else {
        Err(io::Error::other("it is a pipe or a device, and must be a regular file"))
    }
}

/// All of a file that [`open_regular`] takes.
pub fn read_regular(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_regular(path)?.read_to_end(&mut bytes).map(|_| bytes)
}

/// Writes all of `bytes`, even if another process has made the stream non-blocking.
pub fn write_whole(stream: impl AsFd, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        let written = match rustix::io::write(&stream, bytes) {
            Err(Errno::AGAIN) => poll(&mut [PollFd::new(&stream, PollFlags::OUT)], None).map(|_| 0),
            written => written,
        };
        match written {
            Ok(written) => bytes = &bytes[written..],
            Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
