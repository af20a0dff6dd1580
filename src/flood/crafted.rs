//! Messages that are made to be dear for whoever sheds them. Each fits one frame.

/// Leaves room for the keywords to grow, and for IPv6.
const LONGEST: usize = 1400;

const HEADERS: &str = "Via: SIP/2.0/UDP [source_host]:[source_port];branch=z9hG4bK[id]\n\
    From: <sip:[user]@a>;tag=1\nTo: <sip:[user]@a>\n";
/// These have the shapes of an emergency call's tokens, and wrong MACs.
const TOKEN: &str = "~EAACAAAAUgATxMAAAgoAE9jGEgAD0123456789abcdef";
const VIA_TOKEN: &str = "~EAACAAAAVgATxMAAAgoAE9jGEgAD0123456789abcdef";

/// `unit`, between `start` and `end`, as often as it fits.
fn filled(start: &str, unit: &str, end: &str) -> String {
    let on_wire = |text: &str| text.len() + text.matches('\n').count() + 12 * text.matches("[id]").count();
    let count = (LONGEST - on_wire(start) - on_wire(end)) / on_wire(unit);
    [start, &unit.repeat(count), end].concat()
}

/// What makes a parser loop: over parameters, empty lines, headers, escapes and near misses.
pub fn for_parsers() -> Vec<String> {
    let register = format!("REGISTER sip:a SIP/2.0\n{HEADERS}Call-ID: [id]\nCSeq: 1 REGISTER\n");
    let rest = format!(" SIP/2.0\n{HEADERS}Call-ID: [id]\nCSeq: 1 INVITE\n");
    vec![
        filled(&format!("{register}Contact: <sip:a"), ";s", ">;x=\";sos\"\n"),
        filled(&format!("{register}Contact: "), "<a:b>,", "<a:b>;x=\";sos\"\n"),
        filled(&register, "sos", "\n"),
        filled("", "\n", "x"),
        filled("BYE sip:a SIP/2.0\n", "i \n", "Call-ID: [id]\n"),
        filled("SIP/2.0 200 OK\nX: ~E~E~E", "x", &format!("\nVia: a;tk={VIA_TOKEN}\nCall-ID: [id]\nl: 0\n")),
        filled("BYE sip:a SIP/2.0\n", "c:\n", "Call-ID: [id]\n"),
        filled("SIP/2.0 200 OK\nVia: ", &format!("tk = {TOKEN};"), "\n"),
        filled(&format!("INVITE sip:a{rest}X: "), "~E", "\n"),
        filled("INVITE sip:1%2d-1", "%2d", &format!("2@a{rest}")),
        filled("INVITE sip:112;", "a;", &rest),
        filled("INVITE", " ", &format!("sip:a{rest}")),
        filled("OPTIONS sip:[target_host]:1", ";a", &rest),
    ]
}

/// The dearest for sosedge that `scripts/bench search` has found. Each has as many near misses as triage looks at,
/// and ends with the longest Call-ID that it hashes.
pub fn worst() -> Vec<String> {
    let with = |start: &str, token: String| {
        let end = format!("\nCa\n{token}\nCall-Info: a\nCall-ID: [id][id][id][id][id]xxxxxxxxxxxxxx\nl: 0\n");
        filled(&format!("{start}\nX: ~E~E~E"), "x", &end)
    };
    vec![
        with("BYE sip:%2da0 SIP/2.0", format!("Route: <sip:{TOKEN}@a>")),
        with("BYE sip:%2da0 SIP/2.0", format!("Route: <sip:{VIA_TOKEN}@a>")),
        with("BYE sip:a SIP/2.0", format!("Route: <sip:{TOKEN}@a>")),
    ]
}
