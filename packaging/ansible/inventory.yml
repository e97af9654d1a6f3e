pcn:
  vars:
    pcn_domain: { dscp: [EF] }
    pcn_edge: { pending_limit: 1Mbit } # The least gap between a link's two rates
    pcn_sites:
      west: [198.18.1.0/24]
      east: [198.18.2.0/24]
      south: [198.18.3.0/24]
  hosts:
    core:
      ansible_host: 198.19.1.1
      pcn_links:
        eth1: { threshold: 4Mbit, excess: 6Mbit }
        eth2: { threshold: 4Mbit, excess: 6Mbit }
        eth3: { threshold: 4Mbit, excess: 6Mbit }
    west:
      ansible_host: 198.19.1.2
      pcn_site: west
      pcn_inside: [eth1]
      pcn_links: &uplink
        eth1: { threshold: 7Mbit, excess: 8Mbit, queue: { capacity: 10Mbit } }
    east: { ansible_host: 198.19.2.2, pcn_site: east, pcn_inside: [eth1], pcn_links: *uplink }
    south: { ansible_host: 198.19.3.2, pcn_site: south, pcn_inside: [eth1], pcn_links: *uplink }
