//! What a PCRF says of one caller, for the simulation and as the fuzzer's seeds.

use super::Writer;
use super::dictionary::*;

/// The features and the caller's identities, in the first AAA of a session.
pub fn grant(avps: &mut Writer) {
    avps.group(SUPPORTED_FEATURES, |it| it.number(FEATURE_LIST_ID, 1).number(FEATURE_LIST, 0x33));
    for (kind, data) in [(0, "15550123"), (1, "001010123456789")] {
        avps.group(SUBSCRIPTION_ID, |it| {
            it.number(SUBSCRIPTION_ID_TYPE, kind).bytes(SUBSCRIPTION_ID_DATA, data)
        });
    }
    avps.group(USER_EQUIPMENT_INFO, |it| {
        it.number(USER_EQUIPMENT_INFO_TYPE, 0).bytes(USER_EQUIPMENT_INFO_VALUE, "3520990017614823")
    });
}

/// The caller's cell, for an RAR.
pub fn report() -> Writer {
    let (mut avps, cell) = (Writer::default(), b"\x82\0\xf1\x10\0\xa1\0\xf1\x10\0\x01\xb2\x0c");
    avps.number(SPECIFIC_ACTION, 12).bytes(USER_LOCATION_INFO, cell);
    avps
}
