//! The next release of the notes example. It adds a column, and cannot start without it.
//!
//! The variable `MIGRATE_FIRST` holds SQL for its migration to begin with.

use clap::Parser;
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{AssertSqlSafe, PgPool, SqlSafeStr};
use weavelet::{Local, Result};

#[weavelet::interface]
trait Pins {}

struct Pinner;

impl Pins for Pinner {}

#[weavelet::component(Pins)]
impl Pinner {
    async fn start(pool: Local<PgPool>) -> Result<Self> {
        sqlx::query("SELECT is_pinned FROM notes LIMIT 1").execute(&*pool).await?;
        Ok(Self)
    }
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    let first = std::env::var("MIGRATE_FIRST").unwrap_or_default();
    let sql = format!("{first}; ALTER TABLE notes ADD is_pinned boolean NOT NULL DEFAULT false");
    let sql = AssertSqlSafe(sql).into_sql_str();
    let mut all: Vec<_> = sqlx::migrate!("../examples/notes/migrations").iter().cloned().collect();
    all.push(Migration::new(3, "pins".into(), MigrationType::Simple, sql, false));
    let app = notes::app(Migrator::with_migrations(all)).add::<Pinner>().describe_if_asked();
    app.supply(notes::Flags::parse()).run().await
}
