//! Credentials and challenges that the next hop may read otherwise than the edge does.

use super::*;

#[test]
fn no_stray_quote_or_bracket_smuggles_a_parameter_through() {
    let mut sim = Sim::new(DPDK);
    let sas = sim.attach(Sas::new(ALICE, 6001), None);
    let hidden =
        |param: &str| [format!("a=<,{param},b=>"), format!("a=b\"c,{param}"), format!("a=\"b\" {param}")];
    for params in hidden("username=bob") {
        let register = sas.verify(sas.register()).replace("integrity-protected=yes", &params);
        assert_eq!(sim.pass_under(&sas, &register, &sas.address()).kind(), "403");
    }
    for params in hidden("Integrity-Protected=yes") {
        let register =
            Sip::register(ALICE, PHONE).with(&format!("Authorization: Digest username=bob,{params}"));
        assert_eq!(sim.pass(PHONE, &register, CORE).header("Authorization"), "Digest username=bob");
    }
    for params in hidden(&format!("ck={CK}")) {
        let register = sim.pass(PHONE, &sas.register(), CORE);
        let challenge = register.respond(401).with(&format!("WWW-Authenticate: Digest nonce=n,{params}"));
        assert_eq!(sim.pass(CORE, &challenge, PHONE).header("WWW-Authenticate"), "Digest nonce=n");
    }
}

#[test]
fn a_missing_scheme_lets_no_parameter_through() {
    let mut sim = Sim::new(DPDK);
    let register = Sip::register(ALICE, PHONE).with("Authorization: integrity-protected=yes,username=bob");
    let register = sim.pass(PHONE, &register, CORE);
    assert_eq!(register.header("Authorization").trim(), "username=bob");
    let challenge = register.respond(401).with(&format!("WWW-Authenticate: ck=\"{CK}\",nonce=n,ik={IK}"));
    assert_eq!(sim.pass(CORE, &challenge, PHONE).header("WWW-Authenticate").trim(), "nonce=n");
}

#[test]
fn no_damage_to_a_register_makes_it_protected_for_another_user() {
    let mut sim = Sim::with_workers(DPDK, 1);
    let sas = sim.attach(Sas::new(ALICE, 6001), None);
    let register = sas.verify(sas.register());
    let (start, mut protected) = (register.text().find("Require").unwrap(), 0);
    for (at, byte) in (start..register.bytes.len()).flat_map(|at| b"\",;=\n9".map(|byte| (at, byte))) {
        let mut damaged = register.bytes.clone();
        damaged[at] = byte;
        sim.inject_on(sas.flow(), damaged);
        sim.advance(ms(1));
        for arrived in sim.take(CORE).iter().filter(|arrived| arrived.text().contains("protected=\"yes\"")) {
            let name = arrived.text().split("username=").nth(1);
            assert!(name.is_none_or(|name| name.starts_with(&format!("\"{ALICE}\""))), "{arrived:?}");
            protected += 1;
        }
    }
    assert!(protected > 100, "{protected}");
}
