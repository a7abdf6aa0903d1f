//! An ordinary web service, with axum, sqlx, PostgreSQL and clap, after its move to Weaver.

mod cleaner;
mod indexer;
mod store;
mod web;

use std::sync::Arc;

use sqlx::PgPool;
use sqlx::migrate::Migrator;
use sqlx::postgres::PgPoolOptions;
use weavelet::{App, Local, Ref, TaskArgs};

pub use store::{Store, StoreError};

/// Keeps notes, and shows new ones as they come.
#[derive(clap::Parser)]
pub struct Flags {
    /// Where PostgreSQL is
    #[arg(long, env, hide_env_values = true)]
    database_url: String,
    /// How many connections to it each node may open
    #[arg(long, env, default_value_t = 8, value_parser = clap::value_parser!(u32).range(2..))]
    pool_size: u32,
}

/// Everything but the [`Flags`].
pub fn app(mut migrations: Migrator) -> App {
    // After a rollback, the database has migrations that this build does not know.
    migrations.set_ignore_missing(true);
    let migrations = Arc::new(migrations);
    App::new()
        .add::<web::Server>()
        .add::<store::Postgres>()
        .add::<cleaner::Nightly>()
        .add::<indexer::Worker>()
        .provide_fallible(connect)
        .on_close(async |pool: Local<PgPool>| {
            pool.close().await;
            Ok(())
        })
        .release_task("migrate", move |pool: Local<PgPool>| {
            let migrations = Arc::clone(&migrations);
            async move { Ok(migrations.run(&*pool).await?) }
        })
        .task("import", async |store: Ref<dyn Store>, texts: TaskArgs| {
            for text in texts.iter() {
                println!("{}", store.add(text).await?);
            }
            Ok(())
        })
}

async fn connect(flags: Local<Flags>) -> sqlx::Result<PgPool> {
    PgPoolOptions::new().max_connections(flags.pool_size).connect(&flags.database_url).await
}
