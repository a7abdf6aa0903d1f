//! Child processes, with their output at hand.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

/// What a process left behind.
#[derive(Debug)]
pub struct Output {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    /// Its stdout.
    pub stdout: String,
    /// Its stderr.
    pub stderr: String,
}

impl Output {
    /// Runs a command to its end.
    pub fn of(command: &mut Command) -> Self {
        Process::spawn(command).wait()
    }

    /// Asserts success, and gives stdout.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts this exit code, and that stderr holds each of `parts` in order. Gives stderr.
    #[track_caller]
    pub fn ends(self, code: i32, parts: &[&str]) -> String {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        crate::assert_has(&self.stderr, parts);
        self.stderr
    }
}

/// A running process, killed when this is dropped.
pub struct Process {
    child: Child,
    /// stdout and stderr so far.
    texts: [Arc<Mutex<String>>; 2],
    readers: Vec<JoinHandle<()>>,
}

impl Process {
    /// Starts a command.
    pub fn spawn(command: &mut Command) -> Self {
        Self::with_stdin(command, Stdio::null())
    }

    /// The same, with something to read.
    pub fn with_stdin(command: &mut Command, stdin: Stdio) -> Self {
        // A child would inherit the ignoring of these, as under `nohup` or `&`. It inherits no handler.
        static HEEDED: std::sync::Once = std::sync::Once::new();
        HEEDED.call_once(|| {
            for signal in [Signal::INT, Signal::HUP] {
                signal_hook::flag::register_conditional_default(
                    signal.as_raw(),
                    Arc::new(true.into()),
                )
                .unwrap();
            }
        });
        let spawned = command.stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let texts: [Arc<Mutex<String>>; 2] = Default::default();
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        let read = |(pipe, text): (Box<dyn Read + Send>, Arc<Mutex<String>>)| {
            std::thread::spawn(move || {
                BufReader::new(pipe)
                    .split(b'\n')
                    .map_while(Result::ok)
                    .for_each(|line| *text.lock() += &(String::from_utf8_lossy(&line) + "\n"))
            })
        };
        Self { readers: pipes.into_iter().zip(texts.clone()).map(read).collect(), child, texts }
    }

    /// Its id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Its stdout so far, then its stderr.
    pub fn log(&self) -> String {
        self.texts.iter().map(|text| text.lock().clone()).collect()
    }

    /// Waits until it has written `text`.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> &Self {
        self.wait_within(crate::PATIENCE, text)
    }

    /// The same, for something slow.
    #[track_caller]
    pub fn wait_within(&self, patience: Duration, text: &str) -> &Self {
        let start = Instant::now();
        loop {
            let has_ended = self.readers.iter().all(JoinHandle::is_finished);
            if self.log().contains(text) {
                return self;
            }
            assert!(
                !has_ended && start.elapsed() < patience,
                "the process has not written {text:?}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// The path of the first URL that it prints.
    #[track_caller]
    pub fn printed_path(&self) -> String {
        crate::wait_for("it has printed a URL", || {
            let log = self.log();
            let url = log.split_once("http://")?.1.split_once('\n')?.0;
            Some(url[url.find('/')?..].to_owned())
        })
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGSTOP, and returns when all of its threads have stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        crate::eventually("the process has stopped", || {
            let threads = std::fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
            let mut states = threads
                .flatten()
                .flat_map(|task| std::fs::read_to_string(task.path().join("stat")));
            states.all(|stat| stat.contains(") T "))
        });
    }

    /// Kills it, and returns when it has gone.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Waits for its end.
    #[track_caller]
    pub fn wait(self) -> Output {
        self.wait_up_to(crate::PATIENCE)
    }

    /// Waits for its end, for something slow.
    #[track_caller]
    pub fn wait_up_to(mut self, patience: Duration) -> Output {
        let start = Instant::now();
        let status = loop {
            match self.child.try_wait().unwrap() {
                Some(status) => break status,
                None => assert!(start.elapsed() < patience, "the process has not ended"),
            }
            std::thread::sleep(Duration::from_millis(5));
        };
        crate::eventually("its output has ended", || {
            self.readers.iter().all(JoinHandle::is_finished)
        });
        let [stdout, stderr] = self.texts.each_ref().map(|text| text.lock().clone());
        Output { code: status.code(), stdout, stderr }
    }

    /// Sends SIGTERM, and waits for its end.
    #[track_caller]
    pub fn stop(self) -> Output {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// A figure in KiB from its `/proc` status, such as `VmRSS`.
    pub fn kibibytes(&self, name: &str) -> u64 {
        kibibytes_of(self.pid(), name)
    }

    /// How many descriptors it has open.
    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().count()
    }
}

/// A figure in KiB from the `/proc` status of a process.
pub fn kibibytes_of(pid: u32, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().nth(1)?.parse().ok())
        .unwrap()
}

/// The CPU time that the present threads of a process have used.
pub fn cpu_of(pid: u32) -> Duration {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let nanos = threads.filter_map(|task| {
        std::fs::read_to_string(task.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    });
    Duration::from_nanos(nanos.sum())
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- process {}\n{}",
                self.pid(),
                &log[log.ceil_char_boundary(log.len().saturating_sub(6000))..]
            );
        }
    }
}
