//! Results go to stdout, and everything else to stderr. Neither ever panics.

use std::cell::RefCell;
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use unicode_width::UnicodeWidthStr;
use weavelet_wire::os::backlog::Backlog;
use weaver_topology::write_whole;

thread_local! {
    /// For stdout and stderr, during [`without_blocking`].
    static WRITERS: RefCell<Option<[Backlog<String>; 2]>> = const { RefCell::new(None) };
}

/// Writes a line of the result.
macro_rules! say {
    ($($format:tt)*) => { $crate::base::output::write(&format!("{}\n", format_args!($($format)*))) };
}

/// Writes a line for the person at the terminal.
macro_rules! note {
    ($($format:tt)*) => { $crate::base::output::write_note(&format!("{}\n", format_args!($($format)*))) };
}

/// Runs work that must go on whatever becomes of its output, and then gives that time to be read.
pub(crate) fn without_blocking<T>(work: impl FnOnce() -> T) -> T {
    WRITERS.set(Some([backlog(std::io::stdout()), backlog(std::io::stderr())]));
    let result = work();
    for backlog in WRITERS.take().iter().flatten() {
        backlog.flush(Duration::from_secs(2), Duration::from_secs(10));
    }
    result
}

fn backlog(stream: impl AsFd + Send + 'static) -> Backlog<String> {
    // If the reader has gone, the work goes on unseen.
    let write = move |text: &String| drop(write_whole(&stream, text.as_bytes()));
    Backlog::spawn(write, |_, count| {
        format!("weaver: dropped {count} lines, since nothing was reading them\n")
    })
}

fn write_in_background(stream: usize, text: &str) -> bool {
    WRITERS
        .with_borrow(|writers| {
            writers.as_ref().map(|writers| writers[stream].push(text.to_owned(), text.len()))
        })
        .is_some()
}

/// For a command that may never end by itself: ends it when its reader has gone.
pub(crate) fn end_with_reader() {
    std::thread::spawn(|| {
        let stdout = std::io::stdout();
        // Errors and hang-ups are reported though nothing is asked for.
        let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
        if rustix::io::retry_on_intr(|| poll(&mut watched, None)).is_ok() {
            // A command that is about to end keeps its own exit code.
            std::thread::sleep(std::time::Duration::from_millis(300));
            std::process::exit(0);
        }
    });
}

/// Ends the process if the result cannot be written, unless its reader, such as `head`, is merely done.
pub(crate) fn write(text: &str) {
    if write_in_background(0, text) {
        return;
    }
    match write_whole(std::io::stdout(), text.as_bytes()) {
        Ok(()) => {}
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => {}
        Err(error) => {
            note!("error: cannot write the result: {error}");
            std::process::exit(1);
        }
    }
}

pub(crate) fn write_note(text: &str) {
    if !write_in_background(1, text) {
        // With stderr gone there is nobody left to tell.
        let _ = write_whole(std::io::stderr(), text.as_bytes());
    }
}

pub(crate) fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    say!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Rows in columns. A cell's text is made printable.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let rows: Vec<Vec<String>> = rows
        .iter()
        .map(|row| row.iter().map(|cell| weaver_topology::printable(cell)).collect())
        .collect();
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.width()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width + 2 - cell.width())));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

/// The line that is typed after `question`. With no terminal nothing is asked, and it is empty.
pub(crate) async fn ask(question: &str) -> String {
    use std::io::IsTerminal;
    if !std::io::stdin().is_terminal() || !std::io::stderr().is_terminal() {
        return String::new();
    }
    note!("{question}:");
    // The runtime would wait for a blocking task of its own, even after a Ctrl-C.
    let (sender, typed) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| sender.send(std::io::stdin().lines().next()));
    typed.await.ok().flatten().and_then(Result::ok).unwrap_or_default()
}
