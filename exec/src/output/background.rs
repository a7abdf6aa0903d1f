//! Writes a standard stream from a thread of its own, so that a reader who stalls holds up nothing.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use weaver_topology::write_whole;

/// Beyond this many bytes that wait, lines are dropped.
const CAPACITY: usize = 8 << 20;
/// At the end, a reader is given up if it takes nothing for this long, or has not read all in five times that.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Writer {
    texts: Sender<String>,
    waiting: Arc<AtomicUsize>,
    dropped: AtomicU64,
}

impl Writer {
    pub(super) fn spawn(stream: impl AsFd + Send + 'static) -> Self {
        let ((texts, queue), waiting) = (channel::<String>(), Arc::<AtomicUsize>::default());
        let left = Arc::clone(&waiting);
        std::thread::spawn(move || {
            for text in queue {
                for part in text.as_bytes().chunks(4096) {
                    // If the reader has gone, the work goes on unseen.
                    let _ = write_whole(&stream, part);
                    left.fetch_sub(part.len(), SeqCst);
                }
            }
        });
        Self { texts, waiting, dropped: AtomicU64::new(0) }
    }

    pub(super) fn write(&self, text: &str) {
        if self.waiting.load(SeqCst) > CAPACITY {
            self.dropped.fetch_add(1, SeqCst);
        } else {
            self.report_dropped();
            self.queue(text.to_owned());
        }
    }

    fn queue(&self, text: String) {
        self.waiting.fetch_add(text.len(), SeqCst);
        // The thread outlives the sender.
        let _ = self.texts.send(text);
    }

    fn report_dropped(&self) {
        if let dropped @ 1.. = self.dropped.swap(0, SeqCst) {
            self.queue(format!(
                "weaver: dropped {dropped} lines, since nothing was reading them\n"
            ));
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.report_dropped();
        let (mut left, mut since) = (usize::MAX, Instant::now());
        let deadline = since + 5 * PATIENCE;
        while left > 0 && Instant::now() < deadline.min(since + PATIENCE) {
            std::thread::sleep(Duration::from_millis(2));
            let now = self.waiting.load(SeqCst);
            if now < std::mem::replace(&mut left, now) {
                since = Instant::now();
            }
        }
    }
}
