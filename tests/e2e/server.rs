//! The `server` fixture, and dumps of it.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::Value;

const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
const PAGE: &str = "\r\n\r\nHello, world!\n";

fn start(command: &mut Command) -> (Running, String) {
    let server = Running::start(command);
    let address = server.line().strip_prefix("ready ").unwrap().to_owned();
    (server, address)
}

fn server() -> Command {
    fixture(Build::Release, "server", "0")
}

fn get(mut stream: &TcpStream) {
    stream.write_all(GET.as_bytes()).unwrap();
    read_page(stream);
}

fn read_page(mut stream: &TcpStream) {
    let mut reply = String::new();
    while !reply.ends_with(PAGE) {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        reply.push(byte[0].into());
    }
    assert!(reply.starts_with("HTTP/1.1 200 OK\r\n") && reply.contains("Content-Length: 14"), "{reply}");
}

/// The statuses that come back before the server closes the connection.
fn statuses(address: &str, request: &str) -> Vec<u32> {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    io::read_to_string(stream)
        .unwrap()
        .split("HTTP/1.1 ")
        .skip(1)
        .map(|reply| reply[..3].parse().unwrap())
        .collect()
}

/// The name of each connection's task, waiting or running.
fn connections(dump: &Value) -> Vec<String> {
    let stacks = dump["continuations"].as_array().unwrap().iter().chain(dump["threads"].as_array().unwrap());
    let frames = stacks.flat_map(|stack| stack["frames"].as_array().unwrap());
    frames
        .filter_map(|frame| frame["fiber"]["name"].as_str())
        .filter(|name| name.starts_with("127."))
        .map(String::from)
        .collect()
}

#[test]
fn it_keeps_connections_alive_and_takes_requests_in_any_pieces() {
    let (_server, address) = start(&mut server());
    let mut stream = TcpStream::connect(&address).unwrap();
    stream.set_nodelay(true).unwrap();
    (0..3).for_each(|_| get(&stream));
    GET.bytes().for_each(|byte| stream.write_all(&[byte]).unwrap());
    read_page(&stream);

    let post = format!("POST / HTTP/1.1\r\nContent-Length: 20000\r\n\r\n{}", "x".repeat(20_000));
    let pipeline =
        format!("{GET}{post}HEAD /x HTTP/1.1\r\n\r\nGET /?a HTTP/1.1\r\nConnection: close\r\n\r\n{GET}");
    assert_eq!(statuses(&address, &pipeline), [200, 405, 404, 200]);
    assert_eq!(statuses(&address, "GET / HTTP/1.0\r\n\r\n"), [200]);
}

#[test]
fn it_refuses_bad_and_oversized_requests() {
    let (_server, address) = start(&mut server());
    let with = |header: &str| statuses(&address, &format!("GET / HTTP/1.1\r\n{header}\r\n\r\n"));
    assert_eq!(statuses(&address, "not http at all\r\n\r\n"), [400]);
    assert_eq!(with("Content-Length: -1"), [400]);
    assert_eq!(with("Content-Length: 1\r\nContent-Length: 2"), [400]);
    assert_eq!(with("Content-Length: 99999999999"), [413]);
    assert_eq!(with(&format!("Cookie: {}", "x".repeat(100_000))), [431]);
}

#[test]
fn it_closes_an_idle_connection() {
    let (_server, address) = start(server().arg("0.05"));
    assert_eq!(statuses(&address, ""), [0; 0]);
    assert_eq!(statuses(&address, &format!("{GET}GET / HT")), [200]);
}

#[test]
fn it_survives_running_out_of_descriptors() {
    let (server, address) =
        start(Command::new("sh").args(["-c", "ulimit -n 20; exec \"$0\" 0"]).arg(server().get_program()));
    let clients: Vec<_> = (0..60).map(|_| TcpStream::connect(&address).unwrap()).collect();
    wait_until("it has no descriptor left", || {
        std::fs::read_link(format!("/proc/{}/fd/19", server.pid())).is_ok()
    });
    // Each is closed in turn, which makes room for the next.
    clients.into_iter().for_each(|client| get(&client));
}

#[test]
fn a_dump_names_each_connection_and_its_socket() {
    let (server, address) = start(&mut server());
    let clients: Vec<_> = (0..50).map(|_| TcpStream::connect(&address).unwrap()).collect();
    clients.iter().for_each(get);
    server.wait_for_state("S");
    let dump = dump_json(&server, &["--each", "--match", "read_request"]);
    let peers: BTreeSet<_> = clients.iter().map(|client| client.local_addr().unwrap().to_string()).collect();
    assert_eq!(BTreeSet::from_iter(connections(&dump)), peers);

    let sockets: BTreeSet<_> = dump["continuations"]
        .as_array()
        .unwrap()
        .iter()
        .map(|task| task["wait"]["id"].as_u64().unwrap())
        .collect();
    let is_socket = |fd| {
        std::fs::read_link(format!("/proc/{}/fd/{fd}", server.pid()))
            .unwrap()
            .to_string_lossy()
            .starts_with("socket:")
    };
    assert!(sockets.len() == 50 && sockets.into_iter().all(is_socket));
    clients.iter().for_each(get);
}

#[test]
#[ignore = "needs wrk"]
fn dumps_under_load_show_every_connection_and_fail_no_request() {
    const CONNECTIONS: usize = 300;
    let (server, address) = start(&mut server());
    let url = format!("http://{address}/");
    let wrk = Running::start(Command::new("wrk").args([
        "-t1",
        "-d100s",
        "--timeout",
        "60s",
        "-c",
        &CONNECTIONS.to_string(),
        &url,
    ]));
    let dump = || connections(&dump_json(&server, &["--each"]));
    wait_until("all have connected", || dump().len() == CONNECTIONS && dump().len() == CONNECTIONS);
    let all = BTreeSet::from_iter(dump());
    for _ in 0..10 {
        let names = dump();
        assert_eq!((names.len(), BTreeSet::from_iter(names)), (CONNECTIONS, all.clone()));
    }
    wrk.signal(nix::libc::SIGINT);
    let report = stdout(&wrk.finish());
    assert!(
        report.contains("Requests/sec") && !report.contains("Socket errors") && !report.contains("Non-2xx"),
        "{report}"
    );
}
