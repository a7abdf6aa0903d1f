//! SQLite, with migrations, off the async threads.
//!
//! Each component that stores something has a file of its own, and is a singleton: a second replica
//! on another host would have another file.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, TransactionBehavior};
use tokio::sync::{mpsc, oneshot};
use weavelet::{Error, Result};

/// How long to wait for the other release, which has the same file open during a rollout.
const PATIENCE: Duration = Duration::from_secs(5);

/// The directory that holds the databases.
pub struct DataDir(pub PathBuf);

/// How many jobs may be queued. Further callers wait, within their deadlines.
const QUEUE: usize = 256;

type Job = Box<dyn FnOnce(&mut Connection) + Send>;

/// A connection on a thread of its own, which ends when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Database(mpsc::Sender<Job>);

impl Database {
    /// Opens a file, and applies those of `migrations` that it has not had.
    ///
    /// The old release serves on while the new one migrates, and may be rolled back to. So a
    /// migration only adds what old code can ignore, and a file that is ahead is opened as it is.
    pub(crate) async fn open(
        dir: &DataDir,
        name: &str,
        migrations: &'static [&str],
    ) -> Result<Self> {
        let path = dir.0.join(name);
        let opening = move || {
            open(&path, migrations).map_err(|error| Error::from(error).context(path.display()))
        };
        let mut connection = tokio::task::spawn_blocking(opening).await??;
        let (jobs, mut queue) = mpsc::channel::<Job>(QUEUE);
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            while let Some(job) = queue.blocking_recv() {
                job(&mut connection);
            }
        })?;
        Ok(Self(jobs))
    }

    /// Once `work` is queued it runs to its end, even if the caller goes away.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = oneshot::channel();
        let job: Job = Box::new(move |connection| drop(sender.send(work(connection))));
        self.0.send(job).await.map_err(|_| Error::msg("the database's thread has ended"))?;
        Ok(result.await??)
    }
}

fn open(path: &Path, migrations: &[&str]) -> rusqlite::Result<Connection> {
    let (mut connection, began) = (Connection::open(path)?, Instant::now());
    connection.busy_timeout(PATIENCE)?;
    // Two processes that both turn a new file to WAL get "busy" at once, whatever the timeout.
    while let Err(error) = connection.pragma_update(None, "journal_mode", "WAL") {
        if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || began.elapsed() > PATIENCE
        {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    // Otherwise SQLite plans a cached statement again for each new value of a parameter.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    // What has been committed survives a loss of power.
    connection.pragma_update(None, "synchronous", "FULL")?;

    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let applied: u32 = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    for (version, migration) in (1u32..).zip(migrations).skip(applied as usize) {
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", version)?;
    }
    transaction.commit()?;
    Ok(connection)
}

#[cfg(test)]
mod tests {
    use super::open;

    #[test]
    fn a_statement_is_planned_only_once() {
        let (dir, table) =
            (tempfile::tempdir().unwrap(), "CREATE TABLE t (a, b, PRIMARY KEY (a, b))");
        let connection = open(&dir.path().join("test.db"), &[table]).unwrap();
        let mut statement = connection.prepare("SELECT b FROM t WHERE a = ?").unwrap();
        assert_eq!(["x", "y"].map(|a| statement.exists([a])), [Ok(false), Ok(false)]);
        assert_eq!(statement.get_status(rusqlite::StatementStatus::RePrepare), 0);
    }

    #[test]
    fn rows_survive_an_upgrade_a_failed_one_and_a_rollback() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("test.db");
        let all =
            ["CREATE TABLE t (a)", "ALTER TABLE t ADD b DEFAULT 7", "DELETE FROM t; nonsense"];
        let insert =
            |known: usize| open(&path, &all[..known])?.execute("INSERT INTO t (a) VALUES (1)", []);
        assert_eq!([1, 2, 3, 1].map(|known| insert(known).is_ok()), [true, true, false, true]);
        let sum =
            open(&path, &all[..2]).unwrap().query_row("SELECT sum(b) FROM t", [], |row| row.get(0));
        assert_eq!(sum, Ok(21));
    }
}
