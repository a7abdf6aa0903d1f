//! What is done with a call's arguments: keys from a function, interceptors that read them, and protobuf.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;
use weavelet::intercept::{Call, Interceptor, Next, Outcome, Side};
use weavelet::testing::Test;
use weavelet::{App, Error, RemoteErrorKind, Result, Streaming, async_trait};

pub(crate) struct Proto<M>(pub M);

impl<M: prost::Message> Serialize for Proto<M> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.0.encode_to_vec().serialize(out)
    }
}

impl<'de, M: prost::Message + Default> Deserialize<'de> for Proto<M> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        M::decode(&*Vec::<u8>::deserialize(from)?).map(Self).map_err(de::Error::custom)
    }
}

#[derive(Clone, PartialEq, prost::Message)]
struct Order {
    #[prost(string, tag = "1")]
    id: String,
    #[prost(sint64, repeated, tag = "2")]
    cents: Vec<i64>,
}

fn account(order: &Proto<Order>, branch: Option<&str>) -> (String, bool) {
    (order.0.id.to_lowercase(), branch.is_some())
}

#[weavelet::interface]
trait Bank {
    #[weavelet(no_retry)]
    async fn pay(&self, to: &str, cents: u64) -> Result<String>;
    #[weavelet(route = self::account(order, branch))]
    async fn refund(&self, order: Proto<Order>, branch: Option<&str>) -> Result<Proto<Order>>;
    async fn echo(&self, items: Streaming<u8>, note: String) -> Result<Streaming<u8>>;
}

#[derive(Default)]
struct Teller;

#[weavelet::component(Bank)]
impl Teller {}

#[async_trait]
impl Bank for Teller {
    async fn pay(&self, to: &str, cents: u64) -> Result<String> {
        if cents == 0 { Err(Error::msg("nothing to pay")) } else { Ok(format!("paid {to}")) }
    }

    async fn refund(&self, mut order: Proto<Order>, _: Option<&str>) -> Result<Proto<Order>> {
        order.0.cents.iter_mut().for_each(|cents| *cents = -*cents);
        Ok(order)
    }

    async fn echo(&self, items: Streaming<u8>, _: String) -> Result<Streaming<u8>> {
        Ok(items)
    }
}

/// Logs each call, and refuses large payments.
struct Audit(bool);

#[async_trait]
impl Interceptor for Audit {
    async fn intercept(&self, call: &Call, next: Next<'_>) -> Outcome {
        #[derive(Deserialize)]
        struct Payment {
            cents: u64,
        }
        if call.arguments().is_ok_and(|Payment { cents }| cents > 100) {
            return next.refuse(RemoteErrorKind::Denied, "too much");
        }
        let outcome = next.run().await;
        match call
            .arguments::<Value>()
            .and_then(|all| Ok((all, outcome.result::<Value, String>()?)))
        {
            Ok((arguments, result)) => {
                tracing::info!("{arguments} gave {}", result.unwrap_or_else(Into::into))
            }
            Err(error) => tracing::info!("{error}"),
        }
        outcome
    }

    fn reads_values(&self) -> bool {
        self.0
    }
}

fn audited(side: Side, asks: bool) -> App {
    App::new().add::<Teller>().intercept(side, Audit(asks))
}

async fn values_are_read(test: Test) -> Result<()> {
    let app = test.start()?;
    let bank = app.get::<dyn Bank>().await?;
    assert_eq!(
        bank.pay("ann", 101).await.unwrap_err().remote().unwrap().kind(),
        RemoteErrorKind::Denied
    );
    assert_eq!(bank.pay("ann", 5).await?, "paid ann");
    bank.pay("bo", 0).await.unwrap_err();
    assert!(bank.echo(Streaming::default(), "hi".to_owned()).await?.next().await.is_none());
    for message in [
        r#"{"cents":5,"to":"ann"} gave "paid ann""#,
        r#"{"cents":0,"to":"bo"} gave "nothing to pay""#,
        r#"{"items":null,"note":"hi"} gave null"#,
    ] {
        app.wait_for_log(|line| line.message() == message).await?;
    }
    Ok(())
}

#[weavelet::test(|| audited(Side::Calling, true))]
async fn a_callers_interceptor_reads_arguments_and_results(test: Test) -> Result<()> {
    values_are_read(test).await
}

#[weavelet::test(|| audited(Side::Serving, true))]
async fn a_callees_interceptor_reads_arguments_and_results(test: Test) -> Result<()> {
    values_are_read(test).await
}

#[weavelet::test(|| audited(Side::Serving, false))]
async fn one_that_has_not_asked_is_told_how_to(test: Test) -> Result<()> {
    let app = test.start()?;
    app.get::<dyn Bank>().await?.pay("ann", 101).await?;
    app.wait_for_log(|line| line.message().contains("have `Interceptor::reads_values` return true"))
        .await
        .map(drop)
}

#[weavelet::test(|| App::new().add::<Teller>())]
async fn a_protobuf_message_travels_in_the_guides_wrapper(test: Test) -> Result<()> {
    let order = |cents| Order { id: "é".to_owned(), cents: vec![cents, 0] };
    let bank = test.start()?.get::<dyn Bank>().await?;
    assert_eq!(bank.refund(Proto(order(5)), None).await?.0, order(-5));
    Ok(())
}
