- name: Roll out pcn
  hosts: pcn
  become: true
  gather_facts: false
  serial: "{{ pcn_batch | default([1, '25%']) }}"
  any_errors_fatal: true
  roles: [pcn]

- name: Check the domain
  hosts: pcn
  become: true
  gather_facts: false
  tasks:
    - ansible.builtin.import_role: { name: pcn, tasks_from: domain }
