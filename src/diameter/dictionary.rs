//! The numbers of RFC 6733 and TS 29.214.

/// The application.
pub const RX: u32 = 16_777_236;
pub const TGPP: u32 = 10415;
pub const ETSI: u32 = 13019;

pub mod command {
    pub const CAPABILITIES_EXCHANGE: u32 = 257;
    pub const RE_AUTH: u32 = 258;
    pub const AA: u32 = 265;
    pub const ABORT_SESSION: u32 = 274;
    pub const SESSION_TERMINATION: u32 = 275;
    pub const DEVICE_WATCHDOG: u32 = 280;
    pub const DISCONNECT_PEER: u32 = 282;
}

pub mod result {
    use std::ops::Range;

    pub const SUCCESS: u32 = 2001;
    pub const COMMAND_UNSUPPORTED: u32 = 3001;
    pub const UNABLE_TO_DELIVER: u32 = 3002;
    pub const UNKNOWN_SESSION_ID: u32 = 5002;

    pub const SUCCESSES: Range<u32> = 2000..3000;
    pub const PROTOCOL_ERRORS: Range<u32> = 3000..4000;
    /// Asking again will not help (RFC 6733 §7.1.5).
    pub const PERMANENT_FAILURES: Range<u32> = 5000..6000;
}

/// A kind of AVP. Its number alone does not name it: 458 occurs twice.
#[derive(Clone, Copy, Debug)]
pub struct Code {
    pub number: u32,
    /// Zero for the IETF's.
    pub vendor: u32,
    pub is_mandatory: bool,
}

const fn must(number: u32, vendor: u32) -> Code {
    Code { number, vendor, is_mandatory: true }
}

const fn may(number: u32, vendor: u32) -> Code {
    Code { number, vendor, is_mandatory: false }
}

pub const FRAMED_IP_ADDRESS: Code = must(8, 0);
pub const CLASS: Code = must(25, 0);
pub const FRAMED_IPV6_PREFIX: Code = must(97, 0);
pub const HOST_IP_ADDRESS: Code = must(257, 0);
pub const AUTH_APPLICATION_ID: Code = must(258, 0);
pub const VENDOR_SPECIFIC_APPLICATION_ID: Code = must(260, 0);
pub const SESSION_ID: Code = must(263, 0);
pub const ORIGIN_HOST: Code = must(264, 0);
pub const SUPPORTED_VENDOR_ID: Code = must(265, 0);
pub const VENDOR_ID: Code = must(266, 0);
pub const RESULT_CODE: Code = must(268, 0);
pub const PRODUCT_NAME: Code = may(269, 0);
pub const DISCONNECT_CAUSE: Code = must(273, 0);
pub const DESTINATION_REALM: Code = must(283, 0);
pub const PROXY_INFO: Code = must(284, 0);
pub const DESTINATION_HOST: Code = must(293, 0);
pub const TERMINATION_CAUSE: Code = must(295, 0);
pub const ORIGIN_REALM: Code = must(296, 0);
pub const EXPERIMENTAL_RESULT: Code = must(297, 0);
pub const EXPERIMENTAL_RESULT_CODE: Code = must(298, 0);
pub const SUBSCRIPTION_ID: Code = must(443, 0);
pub const SUBSCRIPTION_ID_DATA: Code = must(444, 0);
pub const SUBSCRIPTION_ID_TYPE: Code = must(450, 0);
pub const USER_EQUIPMENT_INFO: Code = may(458, 0);
pub const USER_EQUIPMENT_INFO_TYPE: Code = may(459, 0);
pub const USER_EQUIPMENT_INFO_VALUE: Code = may(460, 0);

pub const RESERVATION_PRIORITY: Code = may(458, ETSI);

pub const USER_LOCATION_INFO: Code = may(22, TGPP);
pub const AF_CHARGING_IDENTIFIER: Code = must(505, TGPP);
pub const FLOW_DESCRIPTION: Code = must(507, TGPP);
pub const FLOW_NUMBER: Code = must(509, TGPP);
pub const FLOW_STATUS: Code = must(511, TGPP);
pub const FLOW_USAGE: Code = must(512, TGPP);
pub const SPECIFIC_ACTION: Code = must(513, TGPP);
pub const MAX_REQUESTED_BANDWIDTH_DL: Code = must(515, TGPP);
pub const MAX_REQUESTED_BANDWIDTH_UL: Code = must(516, TGPP);
pub const MEDIA_COMPONENT_DESCRIPTION: Code = must(517, TGPP);
pub const MEDIA_COMPONENT_NUMBER: Code = must(518, TGPP);
pub const MEDIA_SUB_COMPONENT: Code = must(519, TGPP);
pub const MEDIA_TYPE: Code = must(520, TGPP);
pub const RR_BANDWIDTH: Code = must(521, TGPP);
pub const RS_BANDWIDTH: Code = must(522, TGPP);
pub const CODEC_DATA: Code = must(524, TGPP);
pub const SERVICE_URN: Code = must(525, TGPP);
pub const SERVICE_INFO_STATUS: Code = must(527, TGPP);
pub const RX_REQUEST_TYPE: Code = may(533, TGPP);
pub const REQUIRED_ACCESS_INFO: Code = may(536, TGPP);
pub const AF_REQUESTED_DATA: Code = may(551, TGPP);
pub const SUPPORTED_FEATURES: Code = may(628, TGPP);
pub const FEATURE_LIST_ID: Code = may(629, TGPP);
pub const FEATURE_LIST: Code = may(630, TGPP);
pub const NETLOC_ACCESS_SUPPORT: Code = may(2824, TGPP);
