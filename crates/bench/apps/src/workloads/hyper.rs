//! A web service and its clients in one process, on a loopback port that the system picks.

use crate::input::{Text, put};
use crate::{Checksum, Size};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{Request, Response, client, header, server, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

const CLIENTS: usize = 32;
const REQUESTS_EACH: usize = 400;
/// Far more than a run takes, even when it shares the machine. It turns a hang into a failure.
const SECONDS_ALLOWED: usize = 120;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub fn run(size: Size) -> u64 {
    let runtime = tokio::runtime::Runtime::new().expect("cannot start the runtime");
    let limit = Duration::from_secs(size.of(SECONDS_ALLOWED).max(SECONDS_ALLOWED) as u64);
    let outcome = runtime.block_on(async { tokio::time::timeout(limit, exchange(size)).await? });
    outcome.expect("the exchange failed")
}

async fn exchange(size: Size) -> Result<u64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(serve(listener));
    let mut clients: JoinSet<_> =
        (0..CLIENTS).map(|seed| ask(address, seed, size.of(REQUESTS_EACH))).collect();
    let mut checksum = Checksum::default();
    while let Some(answers) = clients.join_next().await {
        checksum.add(answers??);
    }
    Ok(checksum.0)
}

async fn serve(listener: TcpListener) -> Result<()> {
    for _ in 0..CLIENTS {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let http = server::conn::http1::Builder::new();
        tokio::spawn(http.serve_connection(TokioIo::new(stream), service_fn(answer)));
    }
    Ok(())
}

async fn answer(request: Request<Incoming>) -> Result<Response<Full<Bytes>>> {
    let path = request.uri().path().to_owned();
    let mut records: Vec<Value> = serde_json::from_slice(&request.collect().await?.to_bytes())?;
    records.sort_by_key(|record| record["user"]["followers"].as_u64());
    let body = json!({ "path": path, "count": records.len(), "records": records }).to_string();
    Ok(Response::builder().header(header::CONTENT_TYPE, "application/json").body(body.into())?)
}

/// Sends requests over one connection, and returns a checksum of the answers.
async fn ask(address: SocketAddr, seed: usize, requests: usize) -> Result<u64> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (mut sender, connection) = client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (mut text, mut checksum) = (Text::new(seed), Checksum::default());
    for id in 0..requests {
        let body = text.fresh(|text| {
            put!(text, "[");
            text.list(1..10, ",", |text| text.json_record(id));
            put!(text, "]");
        });
        let path = format!("/users/{seed}/orders/{id}");
        let request = Request::post(&path)
            .header(header::HOST, address.to_string())
            .header(header::CONTENT_TYPE, "application/json")
            .body(Full::<Bytes>::from(body.to_owned()))?;
        sender.ready().await?;
        let answer = sender.send_request(request).await?.collect().await?.to_bytes();
        assert!(str::from_utf8(&answer)?.contains(&path), "the answer is to another request");
        checksum.add(answer);
    }
    Ok(checksum.0)
}
