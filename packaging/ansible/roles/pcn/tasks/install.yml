- name: Find the package
  ansible.builtin.assert:
    that: pcn_package is search('pcn_[^_/]+_' ~ pcn_architecture ~ '[.]deb$')
    fail_msg: Run `scripts/package {{ pcn_architecture }}`, or set pcn_package to a file that it built
    quiet: true

- name: Say what would be installed
  ansible.builtin.debug: { msg: "{{ pcn_package | basename }}" }
  changed_when: true
  when: ansible_check_mode and not pcn_is_installed

- when: not ansible_check_mode and not pcn_is_installed
  block:
    - name: Copy the package
      ansible.builtin.copy: { src: "{{ pcn_package }}", dest: /var/cache/pcn.deb, mode: "0644" }
      diff: false

    # Not the apt module, which needs python3-apt, and so a network to fetch it from.
    - name: Install the package
      ansible.builtin.command: apt-get install --yes --no-remove -o DPkg::Lock::Timeout=300 /var/cache/pcn.deb
      environment: { DEBIAN_FRONTEND: noninteractive }
  always:
    - name: Delete the copy
      ansible.builtin.file: { path: /var/cache/pcn.deb, state: absent }
      diff: false
