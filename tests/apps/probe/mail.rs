//! Calls that are routed by a key that a function computes.

use weavelet::{NodeInfo, Ref, Result, async_trait};

fn domain(address: &str) -> &str {
    address.rsplit('@').next().unwrap_or_default()
}

#[weavelet::interface]
pub(crate) trait Mail {
    #[weavelet(route = domain(address))]
    async fn by_address(&self, address: &str) -> Result<String>;
    #[weavelet(route = domain)]
    async fn by_domain(&self, domain: &str) -> Result<String>;
}

pub(crate) struct Inbox(NodeInfo);

#[weavelet::component(Mail)]
impl Inbox {
    async fn start(node: NodeInfo) -> Result<Self> {
        Ok(Self(node))
    }
}

#[async_trait]
impl Mail for Inbox {
    async fn by_address(&self, _: &str) -> Result<String> {
        Ok(self.0.node().to_owned())
    }

    async fn by_domain(&self, _: &str) -> Result<String> {
        Ok(self.0.node().to_owned())
    }
}

#[weavelet::interface]
pub(crate) trait Post {
    /// The nodes for two addresses in the domain, and for the domain itself.
    async fn round(&self, domain: &str) -> Result<[String; 3]>;
}

pub(crate) struct Postman(Ref<dyn Mail>);

#[weavelet::component(Post)]
impl Postman {
    async fn start(mail: Ref<dyn Mail>) -> Result<Self> {
        Ok(Self(mail))
    }
}

#[async_trait]
impl Post for Postman {
    async fn round(&self, domain: &str) -> Result<[String; 3]> {
        let to = async |name| self.0.by_address(&format!("{name}@{domain}")).await;
        Ok([to("a").await?, to("b").await?, self.0.by_domain(domain).await?])
    }
}
