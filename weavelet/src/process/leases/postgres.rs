//! A lease as a row in PostgreSQL.
//!
//! Each request is one statement of the simple protocol, in no transaction of its own making. So it works
//! through pgbouncer, and a client that freezes holds no lock.

use futures_util::future::BoxFuture;
use sqlx::postgres::{PgConnectOptions, PgRow};
use sqlx::{AssertSqlSafe, ConnectOptions, PgConnection, Row};
use weavelet_wire::operator::rollout::lease::Stored;
use weaver_topology::{Leases, Plan, Problem};

use crate::node::LeaseStore;
use crate::policy::lease::Request;

/// That of the rows which this version writes. It leaves a row with a later one alone.
const FORMAT: i16 = 1;
const CREATE: &str = "CREATE TABLE IF NOT EXISTS weaver_leases (
    app text, environment text, component text,
    format smallint NOT NULL, version text NOT NULL, entry jsonb NOT NULL,
    PRIMARY KEY (app, environment, component))";
const COLUMNS: &str =
    "format, version, entry::text, (extract(epoch FROM clock_timestamp()) * 1000)::bigint";
const UNDEFINED_TABLE: &str = "42P01";

pub(super) struct Postgres {
    options: PgConnectOptions,
    /// The row's key, in SQL.
    key: String,
    /// A request takes it, and gives it back only if all has gone well.
    connection: Option<PgConnection>,
}

impl Postgres {
    pub(super) fn new(leases: &Leases, plan: &Plan, component: &str) -> Result<Self, Problem> {
        let help = "write it like postgres://user:password@host/database, with `%` escapes in the password";
        let options = leases.url()?.expose().parse::<PgConnectOptions>();
        let options = options
            .map_err(|_| leases.0.place.error("this URL of PostgreSQL cannot be read", help))?;
        let environment = plan.environment.as_ref().map(ToString::to_string).unwrap_or_default();
        Ok(Self {
            // pgbouncer refuses a client that sets the digits.
            options: options.extra_float_digits(None).disable_statement_logging(),
            key: [&plan.app, &environment, component].map(literal).join(", "),
            connection: None,
        })
    }

    fn statement(&self, request: &Request) -> String {
        let key = &self.key;
        match request {
            // It gives the time even if there is no row yet.
            Request::Read => format!(
                "SELECT {COLUMNS} FROM (SELECT) one LEFT JOIN weaver_leases ON (app, environment, component) = ({key})"
            ),
            Request::Replace { version, entry } => format!(
                "INSERT INTO weaver_leases VALUES ({key}, {FORMAT}, '{:016x}', {})
                ON CONFLICT (app, environment, component) DO UPDATE
                SET format = excluded.format, version = excluded.version, entry = excluded.entry
                WHERE weaver_leases.version = {} RETURNING {COLUMNS}",
                weavelet_wire::unique_id(),
                literal(&serde_json::json!(entry).to_string()),
                literal(version)
            ),
        }
    }

    async fn execute(&mut self, statement: String) -> sqlx::Result<Vec<PgRow>> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.options.connect().await?,
        };
        let mut rows =
            sqlx::raw_sql(AssertSqlSafe(statement.clone())).fetch_all(&mut connection).await;
        if rows.as_ref().is_err_and(lacks_table) {
            // This fails if another replica makes the table at the same moment.
            let made = sqlx::raw_sql(CREATE).execute(&mut connection).await;
            rows = sqlx::raw_sql(AssertSqlSafe(statement)).fetch_all(&mut connection).await;
            rows = rows.map_err(|error| made.err().unwrap_or(error));
        }
        self.connection = rows.is_ok().then_some(connection);
        rows
    }
}

fn lacks_table(error: &sqlx::Error) -> bool {
    error
        .as_database_error()
        .and_then(|error| error.code())
        .is_some_and(|code| code == UNDEFINED_TABLE)
}

/// With `E`, it means the same whatever the server's settings.
fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

fn stored(row: &PgRow) -> Result<Stored, Box<dyn std::error::Error>> {
    if row.try_get::<Option<i16>, _>(0)? > Some(FORMAT) {
        return Err("its row in `weaver_leases` is from a later version of Weaver".into());
    }
    Ok(Stored {
        version: row.try_get::<Option<String>, _>(1)?.unwrap_or_default(),
        entry: row
            .try_get::<Option<&str>, _>(2)?
            .map(serde_json::from_str)
            .transpose()?
            .unwrap_or_default(),
        millis: row.try_get::<i64, _>(3)?.try_into().ok(),
    })
}

impl LeaseStore for Postgres {
    fn ask<'a>(
        &'a mut self,
        request: &'a Request,
    ) -> BoxFuture<'a, Result<Option<Stored>, String>> {
        Box::pin(async move {
            let rows = self
                .execute(self.statement(request))
                .await
                .map_err(|error| format!("PostgreSQL: {error}"))?;
            rows.first().map(stored).transpose().map_err(|error| error.to_string())
        })
    }
}
