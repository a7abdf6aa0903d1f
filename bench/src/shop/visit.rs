//! Visitors, who each go through the same pages on a connection of their own.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until};

use crate::results::quantile;

const VISITORS: u32 = 64;
const PRODUCTS: [&str; 10] =
    ["kettle", "mug", "board", "blanket", "lamp", "basket", "trowel", "can", "twine", "mug"];

struct Visitor {
    number: u32,
    stream: BufReader<TcpStream>,
    /// When the next request is due, and the time between two.
    schedule: Option<(Instant, Duration)>,
    micros: Vec<f64>,
}

impl Visitor {
    /// Gets a page or posts a form, and requires `expected` in the response.
    async fn ask(&mut self, path: &str, form: &str, expected: &str) -> Result<String> {
        if let Some((due, gap)) = &mut self.schedule {
            sleep_until(std::mem::replace(due, *due + *gap)).await;
        }
        let (start, method) = (Instant::now(), if form.is_empty() { "GET" } else { "POST" });
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: shop\r\nCookie: visitor={:032x}; currency=USD\r\n\
             Content-Type: application/x-www-form-urlencoded\r\nContent-Length: {}\r\n\r\n{form}",
            self.number,
            form.len()
        );
        self.stream.write_all(request.as_bytes()).await?;
        let mut response = String::new();
        while !response.ends_with("\r\n\r\n") {
            ensure!(self.stream.read_line(&mut response).await? > 0, "the shop hung up");
        }
        let length =
            response.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        (&mut self.stream).take(length.unwrap_or(0)).read_to_string(&mut response).await?;
        self.micros.push(start.elapsed().as_secs_f64() * 1e6);
        ensure!(response.contains(expected), "{path} lacks {expected:?}:\n{response}");
        Ok(response)
    }

    /// Twenty requests.
    async fn visit(&mut self) -> Result<()> {
        self.ask("/", "", "USD 15.40").await?;
        // Visitors do not march in step.
        for product in PRODUCTS.iter().cycle().skip(self.number as usize).take(PRODUCTS.len()) {
            self.ask(&format!("/product/{product}"), "", "class=\"ad\"").await?;
        }
        for (product, total) in [("mug", "USD 36.25"), ("kettle", "USD 138.60")] {
            self.ask("/currency", "currency=USD", "303").await?;
            self.ask("/cart", &format!("product={product}&quantity=2"), "303").await?;
            self.ask("/cart", "", total).await?;
        }
        let cart = self.ask("/cart", "", "Pay EUR 126.00").await?;
        let field =
            |name: &str| cart.split_once(&format!("name=\"{name}\" value=\""))?.1.split('"').next();
        let (order, goods) = field("order").zip(field("goods")).context("the form is not whole")?;
        self.ask(
            "/checkout",
            &format!(
                "order={order}&goods={goods}&cents=12600&email=a%40example.com&address=Here&card=4242424242424242"
            ),
            order,
        )
        .await?;
        self.ask(&format!("/order/{order}"), "", "on its way").await.map(drop)
    }
}

/// Makes `visits` for each visitor: at `pace` requests a second in all, or as fast as they go.
pub(super) async fn load(
    port: u16,
    visits: usize,
    pace: Option<f64>,
    cpu: impl Fn() -> Duration,
) -> Result<[(&'static str, f64); 4]> {
    let (cpu_before, start) = (cpu(), Instant::now());
    let visitor = async |number: u32| {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        let schedule = pace
            .map(|pace| Duration::from_secs_f64(1.0 / pace))
            .map(|gap| (start + gap * number, gap * VISITORS));
        let mut visitor =
            Visitor { number, stream: BufReader::new(stream), schedule, micros: Vec::new() };
        for _ in 0..visits {
            visitor.visit().await?;
        }
        anyhow::Ok(visitor.micros)
    };
    let micros = try_join_all((0..VISITORS).map(visitor)).await?.concat();
    let requests = micros.len() as f64;
    Ok([
        ("per_second", requests / start.elapsed().as_secs_f64()),
        ("cpu_us", cpu().saturating_sub(cpu_before).as_secs_f64() * 1e6 / requests),
        ("p50_us", quantile(&micros, 0.5)),
        ("p99_us", quantile(&micros, 0.99)),
    ])
}
