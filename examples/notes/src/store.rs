//! The notes, in PostgreSQL.

use futures_util::stream;
use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use sqlx::postgres::PgListener;
use tokio::sync::{Mutex, broadcast};
use weavelet::{Local, RemoteError, Result, Shutdown, Streaming, async_trait};

/// Keeps the notes.
#[weavelet::interface]
pub trait Store {
    /// Gives the new note's id.
    #[weavelet(no_retry)]
    async fn add(&self, text: &str) -> Result<i64, StoreError>;
    /// The last hundred notes, newest first.
    #[weavelet(retry)]
    async fn latest(&self) -> Result<Vec<String>, StoreError>;
    /// Each note that is added from now on, through any replica.
    #[weavelet(retry)]
    async fn follow(&self) -> Result<Streaming<String>>;
}

/// Why a note cannot be written or read.
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
pub enum StoreError {
    /// The note is refused.
    #[error("a note has from 1 to 1000 bytes, and no NUL")]
    Invalid,
    /// PostgreSQL has failed.
    #[error("the database has failed: {0}")]
    #[serde(with = "weavelet::as_text")]
    Database(#[from] sqlx::Error),
    /// The call has failed.
    #[error(transparent)]
    Remote(#[from] RemoteError),
}

pub(crate) struct Postgres {
    pool: Local<PgPool>,
    /// Until `run` takes it.
    notices: Mutex<Option<PgListener>>,
    added: broadcast::Sender<String>,
}

#[weavelet::component(Store)]
impl Postgres {
    async fn start(pool: Local<PgPool>) -> Result<Self> {
        let mut notices = PgListener::connect_with(&pool).await?;
        notices.listen("notes").await?;
        Ok(Self { pool, notices: Mutex::new(Some(notices)), added: broadcast::Sender::new(256) })
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        // The pool can close only when this connection has been given back.
        let Some(mut notices) = self.notices.lock().await.take() else { return Ok(()) };
        let pass_on = async {
            loop {
                match notices.recv().await {
                    Ok(notice) => drop(self.added.send(notice.payload().to_owned())),
                    Err(error) => {
                        tracing::warn!(%error, "cannot hear of new notes");
                        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                    }
                }
            }
        };
        tokio::select! {
            () = pass_on => Ok(()),
            () = shutdown => Ok(()),
        }
    }
}

#[async_trait]
impl Store for Postgres {
    #[tracing::instrument(skip_all, fields(bytes = text.len()))]
    async fn add(&self, text: &str) -> Result<i64, StoreError> {
        if !(1..=1000).contains(&text.len()) || text.contains('\0') {
            return Err(StoreError::Invalid);
        }
        // One statement is one transaction, so there is never a note without its job.
        let insert = "WITH note AS (INSERT INTO notes (text) VALUES ($1) RETURNING id)
            INSERT INTO jobs (note) SELECT id FROM note RETURNING note, pg_notify('notes', $1)";
        Ok(sqlx::query_scalar(insert).bind(text).fetch_one(&*self.pool).await?)
    }

    async fn latest(&self) -> Result<Vec<String>, StoreError> {
        let select = "SELECT text FROM notes ORDER BY id DESC LIMIT 100";
        Ok(sqlx::query_scalar(select).fetch_all(&*self.pool).await?)
    }

    async fn follow(&self) -> Result<Streaming<String>> {
        // A follower that falls behind gets an error, and so knows that it has missed notes.
        let notes = stream::unfold(self.added.subscribe(), async |mut added| {
            Some((added.recv().await.map_err(Into::into), added))
        });
        Ok(Streaming::new(notes))
    }
}
