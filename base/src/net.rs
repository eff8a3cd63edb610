//! Tells addresses of this machine and its own network from those of the public internet.

use std::net::IpAddr;

/// Whether the address is one that the public internet does not route.
pub fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            let [first, second, ..] = address.octets();
            let is_carrier_nat = first == 100 && (64..128).contains(&second);
            let is_reserved = first == 0 || first >= 224;
            address.is_loopback()
                || address.is_private()
                || address.is_link_local()
                || is_carrier_nat
                || is_reserved
        }
        IpAddr::V6(address) => match address.octets() {
            // NAT64 leads to the IPv4 address in the last four bytes.
            [0, 0x64, 0xff, 0x9b, .., a, b, c, d] => is_private([a, b, c, d].into()),
            // Global unicast is 2000::/3.
            [first, ..] => first & 0xe0 != 0x20,
        },
    }
}
