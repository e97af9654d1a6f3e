- name: Run pcn domain check
  ansible.builtin.command: pcn domain check /var/lib/pcn/inventory.toml
  run_once: true
  changed_when: false
  when: not ansible_check_mode
