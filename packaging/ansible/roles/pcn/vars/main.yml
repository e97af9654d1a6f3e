pcn_architecture: "{{ pcn_found.stdout_lines[0] }}"
pcn_is_installed: "{{ 'installed ' ~ (pcn_package | basename).split('_')[1] in pcn_found.stdout_lines }}"
# In check mode, a node may lack the package.
pcn_has_service: "{{ pcn_is_installed or not ansible_check_mode }}"

pcn_nodes: "{{ hostvars | pcn_describe_nodes(groups[pcn_group]) }}"
pcn_node_settings: >-
  {{ {'domain': pcn_domain, 'links': pcn_links}
     | combine(pcn_nodes | pcn_edge_tables(inventory_hostname, pcn_sites, dict(pcn_edge, inside=pcn_inside)))
     | combine(pcn_settings, recursive=true) }}

# The peers that must report: those that did before, and those of this batch and the earlier ones.
pcn_heard_before: >-
  {{ [] if pcn_before.rc or pcn_replace_tokens | bool else
     (pcn_before.stdout | from_json).aggregates | rejectattr('state', 'eq', 'unknown') | map(attribute='peer') | list }}
pcn_rolled_out: "{{ ansible_play_hosts_all[:ansible_play_hosts_all.index(ansible_play_batch[-1]) + 1] }}"
