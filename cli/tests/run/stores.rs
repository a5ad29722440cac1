//! Whole jobs on each store.

#[path = "../../../tests/pager/stores/server.rs"]
#[allow(dead_code)]
mod server;

use std::fs;
use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use self::server::{PASSWORD, ReservedPort, Server};
use crate::sandbox::{Outcome, Sandbox, sandbox, sandboxes, skip};

/// Three generations each check and change 24 MiB, which compress well: a few scattered pages, and then the rest.
const FAMILY: &str = r#"
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
enum { PAGES = 6144, WORDS = 512 };
static unsigned long *data;
static void change(unsigned long page, unsigned long old, unsigned long new) {
    for (volatile unsigned long *word = data + page * WORDS, at = page * WORDS; at % WORDS < 40; at++, word++) {
        assert(*word == at * old * 0x9e3779b97f4a7c15);
        *word = at * new * 0x9e3779b97f4a7c15;
    }
}
static void turn(unsigned long old, unsigned long new) {
    for (unsigned long step = 0; step < PAGES / 16; step++) change(step * step * 7919 % PAGES, old, old);
    for (unsigned long page = 0; page < PAGES; page++) change(page, old, new);
}
static void family(unsigned long now) {
    int gate[2], status;
    assert(pipe(gate) == 0);
    if (fork() == 0) {
        assert(read(gate[0], &status, 1) == 1);
        turn(now, now + 1);
        if (now == 1) family(2);
        _exit(0);
    }
    turn(now, 9);
    assert(write(gate[1], "", 1) == 1 && wait(&status) > 0 && status == 0);
    turn(9, 9);
}
int main(int count, char **words) {
    data = calloc(PAGES, WORDS * 8);
    usleep(300000);
    turn(0, 1);
    if (getenv("DROP_ROOT")) assert(setgid(65533) == 0 && setuid(65533) == 0);
    if (count > 1) { puts(words[1]); fflush(stdout); while (access(words[1], F_OK)) usleep(10000); turn(1, 1); }
    else family(1);
    puts("passed");
}
"#;

/// Flags with which most of the family's pages go to the store.
const TIGHT: [&str; 4] = ["--memory", "20M", "--compress", "off"];

fn build_family(sandbox: &Sandbox) {
    assert!(sandbox.path("family").exists() || sandbox.compile(FAMILY, "family", &["-O1"]));
}

fn family(sandbox: &Sandbox, flags: &[&str]) -> Command {
    build_family(sandbox);
    sandbox.plain(&[&["./pagetide", "run", "--stats"], flags, &["--", "./family"]].concat())
}

#[track_caller]
fn passes(sandbox: &Sandbox, command: &mut Command) -> String {
    let outcome = sandbox.run(command);
    assert!(outcome.status.success() && outcome.stdout == "passed\n", "{outcome:#?}");
    assert!(!outcome.stderr.contains("cannot") && !outcome.stderr.contains(PASSWORD), "{outcome:#?}");
    outcome.stderr
}

/// Starts a job that stores its pages and then waits for `resume`.
fn pause(sandbox: &Sandbox, command: &mut Command) -> Child {
    let _ = fs::remove_file(sandbox.path("go"));
    let supervisor = command.arg("go").spawn().unwrap();
    sandbox.wait_until(&supervisor, || sandbox.output("stdout") == "go\n");
    supervisor
}

fn resume(sandbox: &Sandbox) {
    fs::write(sandbox.path("go"), "").unwrap();
}

#[track_caller]
fn assert_passed(outcome: &Outcome) {
    assert!(outcome.status.success() && outcome.stdout.ends_with("passed\n"), "{outcome:#?}");
}

fn on(sandbox: &Sandbox, url: &str) -> Command {
    family(sandbox, &[&TIGHT[..], &["--store", url]].concat())
}

/// Whether pages have been read since the statistics were reset. Trying the commands out reads a byte.
fn has_served_pages(server: &Server) -> bool {
    let stats: redis::InfoDict = server.ask(&["INFO", "stats"]);
    stats.get::<u64>("total_net_output_bytes").unwrap() > 1 << 20
}

/// The supervisor, the relay and the job.
fn processes(supervisor: &Child) -> [u32; 3] {
    let id = supervisor.id();
    let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
    let named = |name: &str| {
        let is_it = |child: &&str| fs::read_to_string(format!("/proc/{child}/comm")).unwrap().trim() == name;
        children.split_whitespace().find(is_it).unwrap().parse().unwrap()
    };
    [id, named("pagetide-relay"), named("family")]
}

#[test]
fn forked_children_take_over_the_compressed_tier() {
    let sandbox = sandbox();
    for flags in [
        &["--memory", "20M"][..],
        &["--budget", "12M", "--store", "none"],
        &["--budget", "4M", "--compress", "on"],
    ] {
        let summary = passes(&sandbox, &mut family(&sandbox, flags));
        assert!(summary.contains("compressed tier held"), "{summary}");
    }
}

#[test]
fn a_family_pages_to_a_server_and_leaves_no_key() {
    let (sandbox, Some(server)) = (sandbox(), Server::start(&[])) else { return skip("redis-server") };
    let url = format!("redis://127.0.0.1:{}", server.port);
    for flags in [["--memory", "32M", "--compress", "off"], ["--budget", "4M", "--compress", "on"]] {
        server.ask::<()>(&["CONFIG", "RESETSTAT"]);
        let mut command = family(&sandbox, &[&flags[..], &["--store", &url]].concat());
        passes(&sandbox, command.env("PAGETIDE_STORE_PASSWORD", PASSWORD));
        assert!(has_served_pages(&server) && server.keys().is_empty());
    }
    sandbox.run(&mut family(&sandbox, &["--store", &url])).assert_says(125, "PAGETIDE_STORE_PASSWORD");
}

#[test]
fn the_relay_outlives_a_killed_supervisor() {
    let (sandbox, Some(server)) = (sandbox(), Server::start(&[])) else { return skip("redis-server") };
    let flags = ["--memory", "20M", "--compress", "off", "--store", &server.url("")];
    let mut supervisor = family(&sandbox, &flags).arg("go").spawn().unwrap();
    sandbox.wait_until(&supervisor, || sandbox.output("stdout") == "go\n" && !server.keys().is_empty());
    supervisor.kill().and_then(|()| supervisor.wait()).unwrap();
    resume(&sandbox);
    sandbox
        .wait_until(&supervisor, || sandbox.output("stdout") == "go\npassed\n" && server.keys().is_empty());
}

#[test]
fn doctor_and_bench_use_the_chosen_store() {
    let (sandbox, Some(server)) = (sandbox(), Server::start(&[])) else { return skip("redis-server") };
    let (url, name) = (server.url(""), format!("the server at 127.0.0.1:{}", server.port));
    let run = |words: &str, store| {
        let outcome =
            sandbox.run(sandbox.plain(&["./pagetide"]).args(words.split(' ')).args(["--store", store]));
        assert!(!outcome.stdout.contains(PASSWORD), "{outcome:#?}");
        outcome
    };
    assert!(run("doctor", "none").assert_clean().stdout.contains("compressed tier     on"));
    assert!(run("doctor", &url).assert_clean().stdout.contains(&name));
    server.ask::<()>(&["CONFIG", "RESETSTAT"]);
    let bench = run("bench --rows scan --systems anon --size 8M --rounds 1 --json", &url);
    assert!(bench.stdout.contains(&name), "{bench:#?}");
    assert!(has_served_pages(&server));
    server.ask::<()>(&["CONFIG", "SET", "maxmemory-policy", "allkeys-lru"]);
    let refused = run("doctor", &url);
    assert!(!refused.status.success() && refused.stdout.contains("noeviction"), "{refused:#?}");
}

#[test]
fn the_relay_outlasts_signals_that_go_to_every_process() {
    let Some(server) = Server::start(&[]) else { return skip("redis-server") };
    let sandbox = sandbox();
    build_family(&sandbox);
    let job =
        ["--store", &server.url(""), "sh", "-c", "trap '' TERM USR1 USR2 HUP INT XCPU; exec ./family $0"];
    let supervisor = pause(&sandbox, sandbox.plain(&["./pagetide", "run"]).args(TIGHT).args(job));
    for process in processes(&supervisor) {
        use Signal::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU};
        for signal in [SIGTERM, SIGUSR1, SIGUSR2, SIGHUP, SIGINT, SIGXCPU] {
            kill(Pid::from_raw(process as i32), signal).unwrap();
        }
    }
    resume(&sandbox);
    assert_passed(&sandbox.finish(supervisor));
    assert!(has_served_pages(&server) && server.keys().is_empty());
}

/// Keeps the server set up badly until the job has said that it waits for `cause`, or has ended.
fn outlasts(sandbox: &Sandbox, supervisor: Child, cause: &str, mend: impl FnOnce()) {
    sandbox.wait_until(&supervisor, || {
        [cause, "a peak of"].iter().any(|it| sandbox.output("stderr").contains(it))
    });
    mend();
    let outcome = sandbox.finish(supervisor);
    assert_passed(&outcome);
    assert!(
        outcome.stderr.contains("waiting up to") && outcome.stderr.contains("answers again"),
        "{outcome:#?}"
    );
}

fn tell(connection: &mut redis::Connection, command: &str) {
    let words: Vec<_> = command.split(' ').collect();
    redis::cmd(words[0]).arg(&words[1..]).exec(connection).unwrap();
}

#[test]
fn a_server_that_turns_us_away_for_a_moment_is_waited_for() {
    let Some(server) = Server::start(&[]) else { return skip("redis-server") };
    let sandbox = sandbox();
    let mut admin = server.connect();
    for (harm, cause, remedy) in [
        ("CONFIG SET maxclients 1", "max number of clients", "CONFIG SET maxclients 100"),
        ("CONFIG SET requirepass other", "WRONGPASS", &format!("CONFIG SET requirepass {PASSWORD}")),
        ("ACL SETUSER default -getrange", "NOPERM", "ACL SETUSER default +getrange"),
    ] {
        let supervisor = pause(&sandbox, &mut on(&sandbox, &server.url("")));
        tell(&mut admin, harm);
        tell(&mut admin, "CLIENT KILL TYPE normal");
        resume(&sandbox);
        outlasts(&sandbox, supervisor, cause, || tell(&mut admin, remedy));
    }
}

#[test]
fn a_server_that_is_busy_at_the_start_is_waited_for() {
    let Some(server) = Server::start(&[]) else { return skip("redis-server") };
    let sandbox = sandbox();
    let mut admin = server.connect();
    tell(&mut admin, "CONFIG SET maxclients 1");
    let supervisor = on(&sandbox, &server.url("")).spawn().unwrap();
    outlasts(&sandbox, supervisor, "max number of clients", || tell(&mut admin, "CONFIG SET maxclients 100"));
    tell(&mut admin, "CONFIG SET maxclients 1");
    sandbox.run(&mut on(&sandbox, &server.url("wait=1"))).assert_says(125, "after a wait of 1 s");
}

/// The abstract name on which the process listens.
fn socket_of(process: u32) -> SocketAddr {
    let descriptors = fs::read_dir(format!("/proc/{process}/fd")).unwrap().flatten();
    let open: Vec<_> = descriptors.flat_map(|entry| entry.path().read_link()).collect();
    let sockets = fs::read_to_string("/proc/net/unix").unwrap();
    let name = sockets.lines().find_map(|line| {
        let (fields, name) = line.split_once(" @")?;
        open.contains(&format!("socket:[{}]", fields.rsplit(' ').next()?).into()).then_some(name)
    });
    SocketAddr::from_abstract_name(name.unwrap()).unwrap()
}

#[test]
fn connections_without_the_token_cost_the_relay_no_thread() {
    let Some(server) = Server::start(&[]) else { return skip("redis-server") };
    let sandbox = sandbox();
    let supervisor = pause(&sandbox, &mut on(&sandbox, &server.url("")));
    let [_, relay, _] = processes(&supervisor);
    let socket = socket_of(relay);
    let connect = || UnixStream::connect_addr(&socket).unwrap();
    let idle: Vec<_> = std::iter::repeat_with(connect).take(300).collect();
    // Connections are taken in turn, so the idle ones have all been once this one is turned away.
    let mut wrong = connect();
    wrong.write_all(&[b'0'; 32]).unwrap();
    wrong.set_nonblocking(true).unwrap();
    sandbox.wait_until(&supervisor, || matches!(wrong.read(&mut [0]), Ok(0)));
    let count = |what| fs::read_dir(format!("/proc/{relay}/{what}")).unwrap().count();
    let threads = count("task");
    let descriptors = count("fd");
    resume(&sandbox);
    assert_passed(&sandbox.finish(supervisor));
    assert!(threads < 30 && descriptors < 200, "{threads} threads and {descriptors} descriptors");
    drop(idle);
}

#[test]
fn a_process_that_has_taken_the_relays_name_gets_no_pages() {
    let sandbox = sandbox();
    let name = format!("pagetide-test-{}", std::process::id());
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    // Zeros are a well-formed answer to a pager's first request.
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        stream.write_all(&[0; 16]).unwrap();
        let _ = std::io::copy(&mut stream, &mut std::io::sink());
    });
    let store = format!("relay://{name}/token/countersign");
    sandbox.run(&mut sandbox.paged(&["--store", &store, "true"])).assert_says(125, "taken its place");
}

#[test]
fn no_process_of_a_job_shows_the_password() {
    let Some(server) = Server::start(&[]) else { return skip("redis-server") };
    let sandbox = sandbox();
    let bare = format!("redis://127.0.0.1:{}", server.port);
    let mut commands = [on(&sandbox, &bare), on(&sandbox, &server.url("")), family(&sandbox, &TIGHT)];
    commands[0].env("PAGETIDE_STORE_PASSWORD", PASSWORD);
    commands[2].env("PAGETIDE_STORE", server.url(""));
    for mut command in commands {
        command.stdout(fs::File::create(sandbox.path("stdout")).unwrap());
        let supervisor = pause(&sandbox, &mut command);
        let files =
            processes(&supervisor).map(|id| ["cmdline", "environ"].map(|it| format!("/proc/{id}/{it}")));
        let shows = |path: &&String| String::from_utf8_lossy(&fs::read(path).unwrap()).contains(PASSWORD);
        let leaks: Vec<_> = files.iter().flatten().filter(shows).collect();
        resume(&sandbox);
        assert_passed(&sandbox.finish(supervisor));
        assert!(leaks.is_empty(), "{leaks:?}");
    }
}

#[test]
fn each_command_that_a_user_lacks_is_named_at_the_start() {
    let Some(server) = Server::start(&[]) else { return skip("redis-server") };
    let sandbox = sandbox();
    let mut admin = server.connect();
    let url = server.url("").replace("//:", "//job:");
    let run = || sandbox.run(&mut sandbox.paged(&["--store", &url, "true"]));
    for command in ["SET", "GETRANGE", "PEXPIRE", "DEL", "INFO"] {
        tell(&mut admin, &format!("ACL SETUSER job reset on >{PASSWORD} ~* +@all -{command}"));
        run().assert_says(125, &format!("it refuses {command} "));
    }
    tell(&mut admin, &format!("ACL SETUSER job reset on >{PASSWORD} ~other:* +@all"));
    let refused = run();
    let remedy = refused.stderr.split('`').find(|part| part.starts_with("ACL SETUSER")).unwrap();
    tell(&mut admin, &format!("ACL SETUSER job reset on >{PASSWORD}"));
    tell(&mut admin, &remedy.replace(" USER ", " job "));
    assert_passed(&sandbox.run(&mut on(&sandbox, &url.replace('?', "/1?"))));

    let server = Server::start(&["--rename-command", "GETRANGE", ""]).unwrap();
    sandbox.run(&mut on(&sandbox, &server.url(""))).assert_says(125, "it refuses GETRANGE ");
}

#[test]
fn valkey_is_a_name_for_the_same_protocol() {
    let Some(server) = Server::start(&[]) else { return skip("redis-server") };
    let sandbox = sandbox();
    assert_passed(&sandbox.run(&mut on(&sandbox, &server.url("").replace("redis:", "valkey:"))));
    assert!(has_served_pages(&server));
}

/// A cluster of one node that announces itself as 127.0.0.1 and has a certificate for `names`, and its URL.
fn tls_cluster(sandbox: &Sandbox, names: &str) -> Option<(Server, String)> {
    let request = format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -out cert -keyout key \
         -addext subjectAltName={names} -addext basicConstraints=CA:FALSE"
    );
    sandbox.run(&mut sandbox.plain(&["sh", "-c", &request])).status.success().then_some(())?;
    let [cert, key] = ["cert", "key"].map(|name| sandbox.path(name).display().to_string());
    let port = ReservedPort::new();
    let bus = ReservedPort::new();
    let options = format!(
        "--cluster-enabled yes --cluster-port {bus} --cluster-announce-ip 127.0.0.1 --tls-cluster yes --tls-port {port} \
         --tls-cert-file {cert} --tls-key-file {key} --tls-ca-cert-file {cert} --tls-auth-clients no"
    );
    let server = Server::start(&Vec::from_iter(options.split(' ')))?;
    server.ask::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    Some((server, format!("rediss://:{PASSWORD}@localhost:{port}?ca={cert}")))
}

#[test]
fn a_tls_cluster_may_announce_addresses_that_its_certificates_lack() {
    let sandbox = sandbox();
    let Some((server, url)) = tls_cluster(&sandbox, "DNS:localhost") else {
        return skip("redis-server and openssl");
    };
    assert_passed(&sandbox.run(&mut on(&sandbox, &url)));
    assert!(has_served_pages(&server));
    let run = |url: &str| sandbox.run(&mut sandbox.paged(&["--store", url, "true"]));
    run(&url.replace("rediss:", "valkeys:")).assert_clean();
    server.ask::<()>(&["ACL", "SETUSER", "default", "-asking"]);
    run(&url).assert_says(125, "it refuses ASKING ");

    // This guards against a client that has stopped looking at names.
    let (_server, url) = tls_cluster(&sandbox, "DNS:elsewhere.invalid").unwrap();
    run(&url).assert_says(125, "certificate");
}

/// Runs `script` as root in a mount namespace of its own. `None` if `setup` cannot be done there.
fn with_mounts(sandbox: &Sandbox, setup: &str, script: &str) -> Option<Outcome> {
    let script = format!("set -e\n{setup}\ntouch is-set-up\n{script}");
    let mut command = sandbox.plain(&["unshare", "--mount", "sh", "-c", &script]);
    let outcome = sandbox.finish(command.spawn().ok()?);
    fs::remove_file(sandbox.path("is-set-up")).ok().map(|()| outcome)
}

/// Mounts `disk` on `fuse`. Like most FUSE filesystems, this one only hides a file that is unlinked while open.
fn bindfs(options: &str) -> String {
    format!("mkdir -p -m 1777 disk fuse; bindfs {options} disk fuse; trap 'umount -l fuse' EXIT")
}

#[test]
fn no_other_user_can_read_a_swap_file_on_fuse() {
    let sandbox = sandboxes().next().unwrap();
    build_family(&sandbox);
    let run = "./pagetide run --memory 20M --compress off --swap-dir fuse ./family";
    let script = format!(
        "{run} go > said &
         until grep -q go said; do sleep 0.02; done
         find fuse disk -type f -size +1M > files
         setpriv --reuid 65534 --regid 65534 --clear-groups xargs cksum < files 2> /dev/null || true
         touch go; wait $!; test -s files
         DROP_ROOT=1 {run}"
    );
    let Some(outcome) = with_mounts(&sandbox, &bindfs(""), &script) else { return skip("root and bindfs") };
    assert!(outcome.status.success() && outcome.stdout == "passed\n", "{outcome:#?}");

    for options in ["--perms=a+r", "--force-user=65534"] {
        with_mounts(&sandbox, &bindfs(options), run).unwrap().assert_says(125, "other users could read it");
    }
}

#[test]
fn an_overlay_is_as_good_as_its_upper_layer() {
    let sandbox = sandboxes().next().unwrap();
    let on_overlay = |mount: &str| {
        let setup = format!(
            "mkdir -p lower top merged; {mount}; mkdir top/upper top/work
             mount -t overlay -o lowerdir=lower,upperdir=top/upper,workdir=top/work overlay merged"
        );
        // As in a container, the layer's path leads elsewhere.
        let script = "mount --bind lower top; ./pagetide run --budget 16M --swap-dir merged true";
        with_mounts(&sandbox, &setup, script)
    };
    let Some(outcome) = on_overlay("mount -t tmpfs tmpfs top") else { return skip("root and overlayfs") };
    outcome.assert_says(125, "would still take RAM");
    on_overlay("mount -t tmpfs -o size=0 tmpfs top").unwrap().assert_says(125, "would still take RAM");
    // This guards a default container's root.
    let Some(outcome) = on_overlay("true") else {
        return skip("a disk that can be an overlay's upper layer");
    };
    outcome.assert_clean();
}
