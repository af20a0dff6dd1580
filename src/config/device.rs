//! The text of a port's `device`, as DPDK reads it: a name, then arguments after commas.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device<'a> {
    /// With its domain and in lower case, as in /sys/bus/pci/devices.
    Pci(String),
    Virtual(&'a str),
}

impl<'a> Device<'a> {
    pub fn parse(device: &'a str) -> Option<Self> {
        let name = device.split(',').next()?;
        if ["net_", "eth_"].iter().any(|driver| name.starts_with(driver)) {
            return Some(Self::Virtual(name));
        }
        let (slot, function) = name.split_once('.')?;
        let hex = |text| u32::from_str_radix(text, 16).ok();
        match (&slot.split(':').map(hex).collect::<Option<Vec<_>>>()?[..], hex(function)?) {
            (&[ref domain @ .., bus @ ..=0xff, slot @ ..=0x1f], function @ ..=7) if domain.len() <= 1 => {
                let domain = domain.first().unwrap_or(&0);
                Some(Self::Pci(format!("{domain:04x}:{bus:02x}:{slot:02x}.{function}")))
            }
            _ => None,
        }
    }

    pub fn is_tap(&self) -> bool {
        matches!(self, Self::Virtual(name) if name.starts_with("net_tap"))
    }

    /// The value of one argument, like the `iface` of `net_tap0,iface=sos0`.
    pub fn argument(device: &'a str, name: &str) -> Option<&'a str> {
        device.split(',').skip(1).find_map(|argument| argument.strip_prefix(name)?.strip_prefix('='))
    }
}
