use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Child, Stdio};

use images::keys::TestKey;

use crate::Shell;
use crate::dsu::revocation_list;

/// Serves `pages` on loopback until the tests end, and returns the URL that they lie under.
fn serve(pages: Vec<(&'static str, String)>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut client in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&client).lines().map(Result::unwrap);
            let request: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
            let page = pages.iter().find(|(path, _)| request[0].split(' ').nth(1) == Some(path));
            // A client hangs up on a page that is too long.
            write!(
                client,
                "HTTP/1.0 {}",
                page.map_or("404 Not Found\r\n\r\n", |(_, response)| response)
            )
            .ok();
        }
    });
    format!("http://{address}")
}

fn page(body: &str) -> String {
    format!("200 OK\r\n\r\n{body}")
}

/// Serves the files of a shell's folder over HTTPS on loopback. Each holds a whole response.
struct SecureServer {
    process: Child,
    url: String,
}

impl SecureServer {
    fn start(shell: &Shell) -> Self {
        shell.ok("openssl req -x509 -key rsa2048.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -out server.crt");
        let mut command = shell.command(
            "exec openssl s_server -accept 127.0.0.1:0 -key rsa2048.pem -cert server.crt -HTTP",
        );
        let mut process = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut lines =
            BufReader::new(process.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let url = lines.find_map(|line| Some(format!("https://{}", line.strip_prefix("ACCEPT ")?)));
        Self { process, url: url.unwrap() }
    }
}

impl Drop for SecureServer {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

#[test]
fn includes_are_followed_over_http_and_each_image_gets_its_verdict() {
    let url = serve(vec![
        (
            "/dsu/top.json",
            page(
                r#"{"include": ["../moved", "top.json"], "images": [
            {"name": "arm\nx: fits", "cpu_abi": "arm64-v8a"},
            {"name": "keyed", "cpu_abi": "x86_64", "pubkey": "0000000000000000000000000000000000000000"}]}"#,
            ),
        ),
        ("/moved", "302 Found\r\nLocation: /gsi.json\r\n\r\n".into()),
        (
            "/gsi.json",
            page(
                r#"{"images": [{"name": "GSI", "cpu_abi": "x86_64", "vndk": [34], "uri": "gsi.zip", "tos": "tos.txt"}]}"#,
            ),
        ),
    ]);
    let (shell, list) =
        (Shell::new(), format!("firststage dsu list {url}/dsu/top.json --props getprop"));
    shell.write("getprop", "[ro.product.cpu.abi]: [x86_64]\r\n[ro.vndk.version]: [34]\r\n");
    let expected = format!(
        "GSI: fits\n  package: gsi.zip\n  terms to accept first: tos.txt\n\
         arm\\nx: fits: does not fit\n  because cpu_abi arm64-v8a is not the device's x86_64\n\
         keyed: may fit\n  not checked: pubkey: the device's keys are not known\n\
         warning: {url}/dsu/top.json includes {url}/dsu/top.json, which makes a loop; it was read once\n\
         Images that fit: 1; that may fit: 1; that do not: 1.\n"
    );
    assert_eq!(shell.ok(&list), expected);
    let json = shell.expect(
        &format!("{list} --key dsu.pem --prop ro.vndk.version=33 --json"),
        1,
        "not a key of the device",
    );
    let listing: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!(listing["images"][0]["reasons"][0], "vndk [34] lacks the device's 33");
}

#[test]
fn a_server_cannot_reach_local_files_or_send_without_end() {
    let shell = Shell::new();
    shell.write("local.json", r#"{"images": []}"#);
    let local = format!("file://{}/local.json", shell.0.path().display());
    let url = serve(vec![
        ("/include", page(&format!(r#"{{"include": ["{local}"]}}"#))),
        ("/redirect", format!("302 Found\r\nLocation: {local}\r\n\r\n")),
        ("/circle", "302 Found\r\nLocation: /circle\r\n\r\n".into()),
        ("/long", page(&" ".repeat(3 << 20))),
        ("/html", page("<html>")),
    ]);
    for (path, cause) in [
        ("include", "may not include a local file"),
        ("redirect", "\"file\""),
        ("circle", "redirects"),
        ("long", "limit of 1048576 bytes"),
        ("html", "not JSON"),
        ("absent", "404"),
    ] {
        shell.expect(&format!("firststage dsu list {url}/{path}"), 2, cause);
    }
}

#[test]
fn a_revocation_list_comes_only_over_verified_https() {
    let (shell, revoked) = (Shell::new(), page(&revocation_list(TestKey::Dsu)));
    let (secure, plain) = (SecureServer::start(&shell), serve(vec![("/revoked", revoked.clone())]));
    shell.write("revoked", format!("HTTP/1.0 {revoked}"));
    shell.write("downgrade", format!("HTTP/1.0 302 Found\r\nLocation: {plain}/revoked\r\n\r\n"));
    let key = TestKey::Dsu.private_key().public_key().fingerprint();
    shell.write(
        "dsu.json",
        format!(r#"{{"images": [{{"name": "a", "cpu_abi": "x86", "pubkey": "{key}"}}]}}"#),
    );

    let untrusting = "firststage dsu list dsu.json --revocation-list";
    let list = format!("CURL_CA_BUNDLE=server.crt {untrusting}");
    shell.expect(&format!("{list} {}/revoked", secure.url), 1, "is revoked: it leaked");
    shell.expect(&format!("{untrusting} {}/revoked", secure.url), 2, "certificate");
    shell.expect(&format!("{list} {plain}/revoked"), 2, "use an https:// URL");
    shell.expect(&format!("{list} {}/downgrade", secure.url), 2, "\"http\"");
}

#[test]
fn a_name_in_a_descriptor_adds_no_line_to_an_error() {
    let shell = Shell::new();
    shell.write("odd.json", r#"/*/ a comment */ {"include": ["no\nerror: forged"]}"#);
    let printed = shell.expect("firststage dsu list odd.json 2>&1", 2, "forged");
    assert_eq!(printed.lines().count(), 1, "{printed}");
}
