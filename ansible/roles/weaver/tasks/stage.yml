---
# Nothing here touches what is running.
- name: See whether the app has been here
  ansible.builtin.stat:
    path: "{{ weaver_pack.home }}"
  register: weaver_home

- name: Install the release
  when: weaver_goal == 'deploy' and inventory_hostname in weaver_pack.target.hosts
  vars:
    weaver_dir: "{{ weaver_pack.home }}/releases/{{ weaver_pack.target.release }}"
  block:
    - name: Make its directories
      ansible.builtin.file:
        path: "{{ item }}"
        state: directory
        mode: "0755"
      loop: "{{ [weaver_pack.home ~ '/pki'] + [weaver_dir] | product(weaver_pack.directories) | map('path_join') | list }}"

    - name: Copy its public files
      ansible.builtin.copy:
        src: "{{ item.source }}"
        dest: "{{ weaver_dir }}/{{ item.path }}"
        mode: "{{ item.mode }}"
      loop: "{{ weaver_pack.files | rejectattr('mode', 'eq', '0600') }}"
      loop_control:
        label: "{{ item.path }}"
      diff: false

    - name: Copy its private files
      ansible.builtin.copy:
        src: "{{ item.source }}"
        dest: "{{ weaver_dir }}/{{ item.path }}"
        mode: "0600"
      loop: "{{ weaver_pack.files | selectattr('mode', 'eq', '0600') }}"
      diff: false
      no_log: true

    - name: Check that both binaries run here
      ansible.builtin.command:
        argv: ["{{ weaver_dir }}/.weaver/weaver", rollout, check, --, "{{ weaver_pack.app }}", "{{ weaver_pack.target.release }}"]
        expand_argument_vars: false
      changed_when: false
      when: not ansible_check_mode

- name: Install the weaver that takes the steps
  ansible.builtin.copy:
    src: "{{ weaver_paths.cli }}"
    dest: "{{ weaver_pack.home }}/weaver"
    mode: "0755"
  diff: false
  register: weaver_tool
  when: weaver_home.stat.exists or (weaver_goal == 'deploy' and inventory_hostname in weaver_pack.target.hosts)
