//! Pages on one real server.

use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{SIGCONT, SIGSTOP, Signal, kill};
use nix::unistd::Pid;
use pagetide::{ErrorKind, Pager, PagerBuilder};
use redis::Commands;

use super::data::Pages;
use super::server::{PASSWORD, ReservedPort, Server, program};
use crate::conditions::{assert_ended, eventually, in_fork, meanwhile, page_size, skip};
use crate::errors::assert_error;
use crate::read_errors::expect_sigbus;
use crate::support::{MIB, assert_filled, filled, in_own_process, word};
use crate::write_errors::outlast;

/// Runs `body` in a process of its own, which must print one line with each list of words, and no password.
fn with_server(lines: &[&[&str]], body: impl FnOnce(&Server)) {
    if program("server").is_none() {
        return skip("redis-server");
    }
    let output = in_own_process(|| body(&Server::start(&[]).unwrap()));
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !stderr.contains(PASSWORD), "{}\n{stderr}", output.status);
    lines.iter().for_each(|words| assert_ended(&output, None, words));
}

fn on(url: &str, budget: usize) -> PagerBuilder {
    Pager::builder().budget(budget).store(url)
}

fn signal(server: &Server, signal: Signal) {
    kill(Pid::from_raw(server.child.id() as i32), signal).unwrap();
}

#[test]
fn jobs_share_a_server_and_take_their_keys_with_them() {
    with_server(&[], |server| {
        let pagers = [(16 * MIB, false), (2 * MIB, true)]
            .map(|(budget, compress)| on(&server.url(""), budget).compress(compress).build().unwrap());
        let mut all = pagers.each_ref().map(|pager| Pages::new(pager, pager.budget() + 16 * MIB));
        let lens = server.keys().into_iter().map(|key| server.ask::<usize>(&["STRLEN", &key]));
        assert!(lens.max().unwrap() > 2 * MIB, "an extent is one value");
        for pages in &mut all {
            pages.visit(4000, 50);
            pages.check_all();
        }
        let [first, second] = all;
        drop(first);
        second.check_all();
        drop((second, pagers));
        assert_eq!(server.keys(), [""; 0]);
    });
}

#[test]
fn a_missing_stale_or_altered_page_raises_sigbus() {
    let lines: [&[_]; 4] = [
        &["offset 0 ", "the server at 127.0.0.1", "no longer has it", "SIGBUS"],
        &[&format!("offset {} ", page_size()), "altered"],
        &[&format!("offset {} ", 2 * page_size()), "stale"],
        &[&format!("offset {} ", 3 * page_size()), "another page"],
    ];
    with_server(&lines, |server| {
        let pager = on(&server.url(""), MIB).build().unwrap();
        let (mut region, mut link) = (pager.region(4 * page_size()).unwrap(), server.connect());
        let mut store = |page: usize| {
            let before = server.keys();
            region.view_mut::<u64>()[page * page_size() / 8..][..page_size() / 8]
                .iter_mut()
                .for_each(|it| *it += word(1));
            region.page_out(..).unwrap();
            let key = server.keys().into_iter().find(|key| !before.contains(key)).unwrap();
            (server.ask::<Vec<u8>>(&["GET", &key]), key)
        };
        let [(first, missing), (mut flipped, altered), (old, _), (_, stale), (_, misplaced)] =
            [0, 1, 2, 2, 3].map(&mut store);
        assert!(
            !first.windows(8).any(|bytes| bytes == word(1).to_ne_bytes()),
            "the server can read the page"
        );
        flipped[99] ^= 1;
        let () = link
            .del(missing)
            .and_then(|()| link.mset(&[(altered, flipped), (stale, old), (misplaced, first)]))
            .unwrap();
        (0..3).for_each(|page| {
            assert_error(region.pin(page * page_size()..=page * page_size()), ErrorKind::Io, &["server"])
        });
        expect_sigbus(&region[3 * page_size()]);
    });
}

#[test]
fn dropped_connections_and_a_pause_are_waited_out() {
    with_server(&[&["waiting up to", "does not answer"], &["answers again"]], |server| {
        let pager = on(&server.url(""), 2 * MIB).build().unwrap();
        let mut pages = Pages::new(&pager, 8 * MIB);
        let hang_up = || {
            server.ask::<()>(&["CLIENT", "KILL", "TYPE", "normal"]);
            std::thread::sleep(Duration::from_millis(20));
        };
        meanwhile(hang_up, || pages.visit(2000, 50));
        signal(server, SIGSTOP);
        std::thread::scope(|scope| {
            scope.spawn(|| pages.check_all());
            std::thread::sleep(Duration::from_millis(3500));
            signal(server, SIGCONT);
        });
    });
}

#[test]
fn a_server_that_stays_away_ends_the_wait() {
    with_server(&[&["cannot load", "after a wait of 1 s"]], |server| {
        let region = filled(&on(&server.url("wait=1"), MIB).build().unwrap(), MIB);
        region.page_out(..).unwrap();
        signal(server, Signal::SIGKILL);
        expect_sigbus(&region[0]);
    });
}

#[test]
fn a_full_server_is_a_full_disk() {
    with_server(&[&["cannot write to the server", "OOM", "raise its maxmemory"]], |server| {
        let pager = on(&server.url(""), MIB).build().unwrap();
        server.ask::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
        outlast(&pager, 4 * MIB, ErrorKind::StorageFull, || server.ask(&["CONFIG", "SET", "maxmemory", "0"]));
    });
}

#[test]
fn what_will_not_do_is_refused_without_the_password() {
    with_server(&[], |server| {
        let refused = |url: &str, kind, words: &[&str]| {
            let result = on(url, MIB).build();
            assert!(!format!("{result:?}").contains(PASSWORD), "{result:?}");
            assert_error(result, kind, words);
        };
        refused(
            &server.url("").replace("two", "twos"),
            ErrorKind::InvalidInput,
            &["login", "PAGETIDE_STORE_PASSWORD"],
        );
        refused(&server.url("").replace("redis:", "reddis:"), ErrorKind::InvalidInput, &["no such store"]);
        refused(&server.url("").replace('@', ""), ErrorKind::InvalidInput, &["malformed"]);
        refused(&server.url(PASSWORD), ErrorKind::InvalidInput, &["unknown option", "replicas"]);
        refused(&server.url("expire=0"), ErrorKind::InvalidInput, &["`expire`", "from 1"]);
        refused(&server.url("replicas=1"), ErrorKind::Unsupported, &["0 replicas"]);
        server.ask::<()>(&["CONFIG", "SET", "maxmemory-policy", "volatile-lru"]);
        refused(&server.url(""), ErrorKind::Unsupported, &["volatile-lru", "maxmemory-policy noeviction"]);
    });
}

#[test]
fn keys_last_while_the_job_does_and_no_longer() {
    with_server(&[], |server| {
        let longest_life = || server.keys().iter().map(|key| server.ask::<i64>(&["TTL", key])).max().unwrap();
        let stored = |options| {
            let region = filled(&on(&server.url(options), MIB).build().unwrap(), MIB);
            region.page_out(..).map(|()| region).unwrap()
        };
        let exits = || {
            let _region = stored("");
            assert!(longest_life() > 24 * 3600);
            std::process::exit(0);
        };
        assert!(in_fork(exits).success() && (1..=20).contains(&longest_life()));
        server.ask::<()>(&["FLUSHALL"]);

        let killed = || {
            let region = stored("expire=2");
            std::thread::sleep(Duration::from_millis(2500));
            assert_filled(region.view());
            kill(Pid::this(), Signal::SIGKILL).unwrap();
        };
        assert!(in_fork(killed).code().is_none());
        eventually(|| server.keys().is_empty());
    });
}

#[test]
fn a_page_stays_in_ram_until_a_replica_has_it() {
    with_server(&[], |server| {
        server.ask::<()>(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
        let replica =
            Server::start(&["--replicaof", "127.0.0.1", &server.port.to_string(), "--masterauth", PASSWORD])
                .unwrap();
        eventually(|| server.ask::<String>(&["INFO", "replication"]).contains("state=online"));
        assert_error(on(&replica.url(""), MIB).build(), ErrorKind::Unsupported, &["name its primary"]);
        let region = filled(&on(&server.url("replicas=1"), 4 * MIB).build().unwrap(), MIB / 4);
        signal(&replica, SIGSTOP);
        std::thread::scope(|scope| {
            scope.spawn(|| region.page_out(..).unwrap());
            eventually(|| !server.keys().is_empty());
            std::thread::sleep(Duration::from_millis(200));
            assert_eq!(region.stats().evictions, 0);
            signal(&replica, SIGCONT);
        });
        assert!(region.stats().resident_bytes == 0 && replica.keys().len() == server.keys().len());
    });
}

#[test]
fn tls_checks_both_ends() {
    if Command::new("openssl").arg("version").output().is_err() {
        return skip("openssl");
    }
    with_server(&[], |_| {
        let directory = tempfile::tempdir().unwrap();
        let port = ReservedPort::new();
        let [cert, key] =
            ["cert", "key"].map(|name| directory.path().join(name).to_str().unwrap().to_owned());
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
                       -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        let made =
            Command::new("openssl").args(request.split(' ')).args(["-out", &cert, "-keyout", &key]).output();
        assert!(made.unwrap().status.success());
        let options = [
            "--tls-port",
            &port.to_string(),
            "--tls-cert-file",
            &cert,
            "--tls-key-file",
            &key,
            "--tls-ca-cert-file",
            &cert,
        ];
        let _server = Server::start(&options);
        let url = format!("rediss://:{PASSWORD}@127.0.0.1:{port}?cert={cert}&key={key}");
        assert_error(on(&url, MIB).build(), ErrorKind::Io, &["certificate", "`ca`"]);
        let mut pages = Pages::new(&on(&format!("{url}&ca={cert}"), 16 * MIB).build().unwrap(), 24 * MIB);
        pages.visit(1000, 50);
        pages.check_all();
    });
}
