- name: Find the installed version
  ansible.builtin.shell: dpkg --print-architecture && { dpkg-query -W -f '${db:Status-Status} ${Version}' pcn || true; }
  register: pcn_found
  check_mode: false
  changed_when: false

- name: Note which peers report
  ansible.builtin.command: pcn status --json
  register: pcn_before
  check_mode: false
  changed_when: false
  failed_when: false

- ansible.builtin.import_tasks: install.yml

- name: Start pcnd, now and at boot
  ansible.builtin.service: { name: pcnd, state: started, enabled: true }
  when: pcn_has_service

- name: Try the settings
  pcn_settings:
    settings: "{{ pcn_node_settings }}"
    accept_risks: "{{ pcn_accept_risks }}"
    may_be_absent: "{{ ansible_check_mode }}"
  register: pcn_preview
  check_mode: true

- name: Write the tokens
  pcn_tokens:
    files: "{{ pcn_nodes | pcn_token_files(inventory_hostname, pcn_secret) }}"
    replace: "{{ pcn_replace_tokens }}"
  register: pcn_new_tokens

- name: Write the list of nodes
  ansible.builtin.template: { src: inventory.toml.j2, dest: /var/lib/pcn/inventory.toml, mode: "0644" }

- name: Write pcnd's flags
  ansible.builtin.template: { src: pcnd.j2, dest: /etc/default/pcnd, mode: "0644" }
  register: pcn_new_flags

- name: Put the flags and tokens in force
  ansible.builtin.service:
    name: pcnd
    state: "{{ 'restarted' if pcn_new_flags is changed else 'reloaded' }}"
  when: pcn_has_service and (pcn_new_flags is changed or pcn_new_tokens is changed)

- name: Apply the settings
  pcn_settings:
    settings: "{{ pcn_node_settings }}"
    accept_risks: "{{ pcn_accept_risks }}"
  diff: false
  when: pcn_preview is changed and not ansible_check_mode

- name: Wait until the node is healthy
  pcn_health:
    peers: "{{ pcn_heard_before | union(pcn_rolled_out) }}"
    fatal_alarms: "{{ pcn_fatal_alarms }}"
    seconds: "{{ pcn_health_seconds }}"
  when: not ansible_check_mode
