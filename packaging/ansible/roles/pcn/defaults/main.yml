# The inventory's group that holds all the domain's nodes.
pcn_group: pcn

# The same for every node.
pcn_domain: {} # The [domain] table
pcn_edge: {} # Keys of [edge] for every boundary node
pcn_sites: {} # Each site's prefixes, by its name

# Each node's own. These have no default here, since other nodes read them too:
#   pcn_site             The site behind a boundary node. An interior node has none
#   pcn_address          Where pcnd listens, and other nodes reach it. Default: ansible_host
#   pcn_url              In place of http://pcn_address:5670, as for TLS
#   pcn_tunnel_address   Its edge.tunnel_address
pcn_inside: [] # A boundary node's interfaces that face the domain
pcn_links: {} # The [links] table
pcn_settings: {} # Merged over all that is generated
pcn_options: "" # Further flags for pcnd
pcn_ca_file: "" # On the node: the certificates to trust for https URLs

# On this machine. By default, what scripts/package built for the node's architecture.
pcn_package: "{{ query('fileglob', role_path ~ '/../../../../dist/pcn_*_' ~ pcn_architecture ~ '.deb') | first | default('') }}"

# Every token is derived from this. In a list of two, both are accepted and the first is sent.
pcn_secret: "{{ lookup('password', inventory_dir ~ '/pcn.secret length=43 chars=ascii_letters,digits') }}"

pcn_replace_tokens: false # Go on although a node's tokens come from another secret, or from none
pcn_accept_risks: false # Go on although `pcn apply --dry-run` says that calls would suffer

# A node is healthy when its links are attached, its peers report, and it has none of these alarms.
pcn_health_seconds: 60
pcn_fatal_alarms: [edge_fault, edge_hidden, edge_removed, inside_overlap, interface_missing, node_fault, queue_missing]
