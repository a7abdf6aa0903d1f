//! Moving a component never changes a result.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use bytes::Bytes;
use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;
use weavelet::testing::{Runner, Test};
use weavelet::{App, RemoteError, RemoteErrorKind, Result, async_trait};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Tagged {
    Circle { radius: u32 },
    Point,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(i64),
    Bytes(Vec<u8>),
    Text(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Ambiguous {
    Text(String),
    Binary(Bytes),
    Narrow(u8),
    Wide(u64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Inner {
    id: Uuid,
    address: std::net::IpAddr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Awkward {
    #[serde(flatten)]
    inner: Inner,
    tagged: Vec<Tagged>,
    untagged: Vec<Untagged>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    absent: Option<u8>,
    value: Value,
    keyed: BTreeMap<(i8, bool), i128>,
    wide: u128,
    nested: Vec<Option<Option<()>>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Contact {
    Email(String),
    Phone(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Card {
    contact: Contact,
    #[serde(skip)]
    note: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Change {
    Keep { id: u8 },
    Delete { id: u8 },
}

struct Unwritable;

impl Serialize for Unwritable {
    fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        Err(serde::ser::Error::custom("not today"))
    }
}

impl<'de> Deserialize<'de> for Unwritable {
    fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Ok(Self)
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
enum Typed {
    #[error("short by {0}")]
    Short(u32),
    #[error(transparent)]
    Remote(#[from] RemoteError),
}

/// As a value with a temporary file or a permit in it.
#[derive(Serialize, Deserialize)]
struct Guarded {
    #[serde(skip)]
    _guard: Arc<()>,
}

#[weavelet::interface]
trait Mirror {
    async fn awkward(&self, value: &Awkward) -> Result<Awkward>;
    async fn borrowed(
        &self,
        text: &str,
        list: &[f64],
        maybe: Option<&str>,
    ) -> Result<(String, Vec<f64>, Option<String>)>;
    #[weavelet(no_retry)]
    async fn kept(&self, text: &str, list: &[u8]) -> Result<usize>;
    async fn widen(&self, value: &Ambiguous) -> Result<Ambiguous>;
    async fn contacts(
        &self,
        lent: &Contact,
        maybe: Option<Contact>,
        cards: Vec<Card>,
    ) -> Result<()>;
    async fn changes(&self, changes: &[Change]) -> Result<()>;
    async fn unwritable(&self, value: Unwritable) -> Result<()>;
    async fn typed(&self, panic: bool) -> Result<(), Typed>;
    async fn chained(&self) -> anyhow::Result<()>;
    async fn passes_on(&self) -> Result<(), Typed>;
    async fn hold(&self, value: Guarded) -> Result<()>;
    async fn has_own_memory(&self, whole: Bytes, thumbnail: Bytes) -> Result<bool>;
}

#[derive(Default)]
struct Glass;

#[weavelet::component(Mirror)]
impl Glass {}

#[async_trait]
impl Mirror for Glass {
    async fn awkward(&self, value: &Awkward) -> Result<Awkward> {
        Ok(value.clone())
    }

    async fn borrowed(
        &self,
        text: &str,
        list: &[f64],
        maybe: Option<&str>,
    ) -> Result<(String, Vec<f64>, Option<String>)> {
        Ok((text.to_owned(), list.to_vec(), maybe.map(str::to_owned)))
    }

    async fn kept(&self, text: &str, list: &[u8]) -> Result<usize> {
        Ok(text.len() + list.len())
    }

    async fn widen(&self, value: &Ambiguous) -> Result<Ambiguous> {
        Ok(if let Ambiguous::Narrow(n) = value {
            Ambiguous::Wide((*n).into())
        } else {
            value.clone()
        })
    }

    async fn contacts(&self, _: &Contact, _: Option<Contact>, _: Vec<Card>) -> Result<()> {
        Ok(())
    }

    async fn changes(&self, _: &[Change]) -> Result<()> {
        Ok(())
    }

    async fn unwritable(&self, _: Unwritable) -> Result<()> {
        Ok(())
    }

    async fn typed(&self, panic: bool) -> Result<(), Typed> {
        assert!(!panic, "cracked");
        Err(Typed::Short(3))
    }

    async fn chained(&self) -> anyhow::Result<()> {
        "x".parse::<u8>().map(drop).context("cannot count")
    }

    async fn passes_on(&self) -> Result<(), Typed> {
        let elsewhere =
            tokio::spawn(async { RemoteError::refused(RemoteErrorKind::Overloaded, "full") });
        let refusal = elsewhere.await.unwrap();
        assert!(!refusal.may_have_run());
        Err(refusal.into())
    }

    async fn hold(&self, _value: Guarded) -> Result<()> {
        std::future::pending().await
    }

    async fn has_own_memory(&self, _whole: Bytes, thumbnail: Bytes) -> Result<bool> {
        Ok(thumbnail.is_unique())
    }
}

fn app() -> App {
    App::new().add::<Glass>()
}

#[weavelet::test(app)]
async fn values_arrive_as_they_were_sent(test: Test) -> Result<()> {
    let mirror = test.start()?.get::<dyn Mirror>().await?;
    let value = Awkward {
        inner: Inner { id: Uuid::from_u128(7), address: "::1".parse()? },
        tagged: vec![Tagged::Circle { radius: 2 }, Tagged::Point],
        untagged: vec![
            Untagged::Number(-1),
            Untagged::Bytes(vec![1, 200]),
            Untagged::Text("é".to_owned()),
        ],
        absent: None,
        value: json!({ "a": [1, -2, 0.5, null, { "b": true }] }),
        keyed: [((-1, true), i128::MIN)].into(),
        wide: u128::MAX,
        nested: vec![None, Some(None), Some(Some(()))],
    };
    assert_eq!(mirror.awkward(&value).await?, value);
    let echoed = mirror.borrowed("a", &[f64::NAN, -0.0, f64::INFINITY], Some("")).await?;
    assert_eq!(format!("{echoed:?}"), r#"("a", [NaN, -0.0, inf], Some(""))"#);
    assert_eq!(mirror.kept("ab", &[1]).await?, 3);
    Ok(())
}

#[weavelet::test(app)]
async fn an_argument_lives_as_long_as_its_call(test: Test) -> Result<()> {
    let (mirror, guard) = (test.start()?.get::<dyn Mirror>().await?, Arc::new(()));
    let mut call = mirror.hold(Guarded { _guard: Arc::clone(&guard) });
    assert!(call.as_mut().now_or_never().is_none());
    assert_eq!(Arc::strong_count(&guard), 2);
    drop(call);
    assert_eq!(Arc::strong_count(&guard), 1);
    Ok(())
}

#[weavelet::test(app)]
async fn a_lesser_argument_does_not_keep_its_whole_request(test: Test) -> Result<()> {
    let mirror = test.start()?.get::<dyn Mirror>().await?;
    assert!(mirror.has_own_memory(vec![1; 400_000].into(), vec![2; 40_000].into()).await?);
    Ok(())
}

#[weavelet::test(app)]
async fn a_value_that_would_arrive_as_another_fails_its_call(test: Test) -> Result<()> {
    let is_local = test.runner() == Runner::Local;
    let mirror = test.start()?.get::<dyn Mirror>().await?;
    for value in
        [Ambiguous::Binary("abc".into()), Ambiguous::Text("abc".into()), Ambiguous::Wide(256)]
    {
        assert_eq!(mirror.widen(&value).await?, value);
    }
    for (value, has_run) in [(Ambiguous::Wide(1), false), (Ambiguous::Narrow(1), true)] {
        match mirror.widen(&value).await {
            Ok(widened) => assert!(is_local && widened == Ambiguous::Wide(1)),
            Err(error) => {
                let remote = error.remote().map(|remote| (remote.kind(), remote.may_have_run()));
                assert_eq!(remote, Some((RemoteErrorKind::Encoding, has_run)));
                harness::assert_has(&error.to_string(), &["Ambiguous", "give the enum a tag"]);
            }
        }
    }
    Ok(())
}

#[weavelet::test(app)]
async fn variants_that_are_written_alike_fail_a_remote_call_wherever_they_stand(
    test: Test,
) -> Result<()> {
    let is_local = test.runner() == Runner::Local;
    let mirror = test.start()?.get::<dyn Mirror>().await?;
    let [email, phone] = [Contact::Email, Contact::Phone].map(|variant| variant("a".to_owned()));
    let cards =
        |contact: &Contact| vec![Card { contact: contact.clone(), note: Some("b".to_owned()) }];
    mirror.contacts(&email, Some(email.clone()), cards(&email)).await?;
    mirror.changes(&[Change::Keep { id: 1 }]).await?;
    let results = [
        mirror.contacts(&phone, None, Vec::new()).await,
        mirror.contacts(&email, Some(phone.clone()), Vec::new()).await,
        mirror.contacts(&email, None, cards(&phone)).await,
        mirror.changes(&[Change::Keep { id: 1 }, Change::Delete { id: 2 }]).await,
    ];
    let kinds = results.map(|result| result.err().and_then(|error| Some(error.remote()?.kind())));
    assert_eq!(kinds, [(!is_local).then_some(RemoteErrorKind::Encoding); 4]);
    Ok(())
}

#[weavelet::test(app)]
async fn a_field_that_its_type_leaves_out_is_logged_once(test: Test) -> Result<()> {
    let app = test.start()?;
    let mirror = app.get::<dyn Mirror>().await?;
    let email = Contact::Email("a".to_owned());
    let warnings =
        || app.logs().iter().filter(|line| line.message().contains("would arrive changed")).count();
    for (note, expected) in [(None, 0), (Some("b"), 1), (Some("c"), 1)] {
        let card = Card { contact: email.clone(), note: note.map(str::to_owned) };
        mirror.contacts(&email, None, vec![card]).await?;
        assert_eq!(warnings(), expected);
    }
    Ok(())
}

#[weavelet::test(app)]
async fn only_a_remote_call_encodes_and_what_cannot_be_carried_is_an_error(
    test: Test,
) -> Result<()> {
    let runner = test.runner();
    let result = test.start()?.get::<dyn Mirror>().await?.unwritable(Unwritable).await;
    let failure = result
        .err()
        .and_then(|error| error.remote().map(|remote| (remote.kind(), remote.may_have_run())));
    assert_eq!(failure, (runner != Runner::Local).then_some((RemoteErrorKind::Encoding, false)));
    Ok(())
}

#[weavelet::test(app)]
async fn errors_keep_their_type_or_their_chain_and_a_panic_fails_one_call(
    test: Test,
) -> Result<()> {
    let mirror = test.start()?.get::<dyn Mirror>().await?;
    assert!(
        matches!(mirror.typed(true).await, Err(Typed::Remote(error)) if error.kind() == RemoteErrorKind::Panicked)
    );
    assert_eq!(mirror.typed(false).await, Err(Typed::Short(3)));
    assert_eq!(
        format!("{:#}", mirror.chained().await.unwrap_err()),
        "cannot count: invalid digit found in string"
    );
    Ok(())
}

#[weavelet::test(app)]
async fn a_method_that_passes_on_a_refusal_has_run(test: Test) -> Result<()> {
    let result = test.start()?.get::<dyn Mirror>().await?.passes_on().await;
    assert!(matches!(
        result,
        Err(Typed::Remote(error)) if error.kind() == RemoteErrorKind::Overloaded && error.may_have_run()
    ));
    Ok(())
}
