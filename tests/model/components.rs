//! Implementations, instances, optional dependencies and settings.

use serde::Deserialize;
use weavelet::testing::Test;
use weavelet::{App, Config, Error, Instances, Local, NodeInfo, Ref, Result, async_trait};

#[weavelet::interface]
trait Store {
    async fn describe(&self) -> Result<String>;
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Own {
    label: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Shared {
    region: String,
}

struct Disk(String);

#[weavelet::component(Store)]
impl Disk {
    async fn start(own: Config<Own>, shared: Config<Shared>, size: Local<u32>) -> Result<Self> {
        Ok(Self(format!("disk {} {} {}", own.label, shared.region, *size)))
    }
}

#[async_trait]
impl Store for Disk {
    async fn describe(&self) -> Result<String> {
        Ok(self.0.clone())
    }
}

struct Memory(NodeInfo);

#[weavelet::component(Store)]
impl Memory {
    async fn start(node: NodeInfo) -> Result<Self> {
        Ok(Self(node))
    }
}

#[async_trait]
impl Store for Memory {
    async fn describe(&self) -> Result<String> {
        Ok(format!("memory {} {}", self.0.deployment_id(), self.0.state_dir()?.display()))
    }
}

#[weavelet::interface]
trait Absent {}

#[weavelet::interface]
trait Survey {
    async fn survey(&self) -> Result<Vec<String>>;
}

struct Surveyor(Vec<String>);

#[weavelet::component(Survey)]
impl Surveyor {
    async fn start(
        #[weavelet(name = "replica")] replica: Option<Ref<dyn Store>>,
        all: Instances<dyn Store>,
        absent: Option<Ref<dyn Absent>>,
    ) -> Result<Self> {
        let mut lines = vec![replica.unwrap().describe().await?, format!("{absent:?}")];
        for (name, store) in all.iter().collect::<Vec<_>>() {
            lines.push(format!("{name}: {}", store.describe().await?));
        }
        Ok(Self(lines))
    }
}

#[async_trait]
impl Survey for Surveyor {
    async fn survey(&self) -> Result<Vec<String>> {
        Ok(self.0.clone())
    }
}

fn base() -> App {
    let rule =
        |shared: &Shared| if shared.region == "moon" { Err(Error::msg("too far")) } else { Ok(()) };
    App::new().settings::<Shared>("site").validate(rule).supply(7u32)
}

fn rivals() -> App {
    base().add::<Disk>().add::<Memory>()
}

fn instances() -> App {
    base().add_named::<Disk>("primary").add_named::<Disk>("replica").add::<Surveyor>()
}

#[weavelet::test(rivals)]
async fn the_file_chooses_an_implementation(test: Test) -> Result<()> {
    let app = test.config("[serviceweaver]\nimplementations = { Store = 'Memory' }").start()?;
    assert_eq!(
        app.get::<dyn Store>().await?.describe().await?,
        format!("memory default {}", app.state_dir().display())
    );
    Ok(())
}

#[weavelet::test(rivals, local)]
async fn with_no_choice_the_error_shows_how_to_make_one(test: Test) {
    harness::assert_has(
        &test.start().err().unwrap().to_string(),
        &["several implementations: `Disk`, `Memory`", "implementations = {"],
    );
}

#[weavelet::test(instances)]
async fn instances_have_settings_of_their_own_and_share_the_apps(test: Test) -> Result<()> {
    let app = test
        .config(
            "[site]\nregion = 'north'\n[Store.primary]\nlabel = 'a'\n[Store.replica]\nlabel = 'b'",
        )
        .start()?;
    let expected = ["disk b north 7", "None", "primary: disk a north 7", "replica: disk b north 7"];
    assert_eq!(app.get::<dyn Survey>().await?.survey().await?, expected);
    assert_eq!(app.get_named::<dyn Store>("primary").await?.describe().await?, "disk a north 7");
    Ok(())
}

#[weavelet::test(instances)]
async fn further_settings_go_over_the_earlier_ones(test: Test) -> Result<()> {
    let test = test.config("[site]\nregion = 'north'\n[Store.primary]\nlabel = 'a'");
    let app = test.config("[Store.primary]\nlabel = 'c'").start()?;
    assert_eq!(app.get_named::<dyn Store>("primary").await?.describe().await?, "disk c north 7");
    Ok(())
}

#[weavelet::test(instances)]
async fn settings_that_break_a_rule_start_nothing(test: Test) -> Result<()> {
    let refusal =
        test.config("[site]\nregion = 'moon'").start()?.get::<dyn Survey>().await.unwrap_err();
    harness::assert_has(&refusal.to_string(), &["too far"]);
    Ok(())
}
