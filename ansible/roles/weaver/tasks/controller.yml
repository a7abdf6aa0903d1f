---
- name: Find the files
  ansible.builtin.set_fact:
    weaver_paths:
      config: "{{ [weaver_here, weaver_config | expanduser] | path_join }}"
      topology: "{{ [[weaver_here, weaver_topology | expanduser] | path_join] if weaver_topology else [] }}"
      cli: "{{ [weaver_here, weaver_cli | expanduser] | path_join }}"
      own: "{{ [weaver_here, weaver_controller_cli | expanduser] | path_join if '/' in weaver_controller_cli else weaver_controller_cli }}"
  vars:
    weaver_here: "{{ lookup('ansible.builtin.env', 'PWD') }}"

- name: Work on the controller
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  check_mode: false
  vars:
    ansible_become: false
  block:
    - name: Look for a weaver that runs here
      ansible.builtin.command:
        argv: ["{{ item }}", --version]
        expand_argument_vars: false
      loop: "{{ [weaver_paths.own] if weaver_paths.own else [weaver_paths.cli, 'weaver'] }}"
      register: weaver_versions
      changed_when: false
      failed_when: false

    - name: Require one, and a topology
      ansible.builtin.assert:
        that:
          - weaver_versions.results | selectattr('stdout', 'defined') | selectattr('stdout', 'match', 'weaver ') | length > 0
          - weaver_topology | length > 0 or weaver_goal == 'remove'
        fail_msg: Set weaver_topology; and if weaver_cli cannot run on this machine, set weaver_controller_cli to a weaver that can.
        quiet: true

    - name: Check the files, and make certificates
      ansible.builtin.command:
        argv: "{{ [weaver_found, 'rollout', 'pack', weaver_paths.config] + weaver_paths.topology + weaver_flags }}"
        stdin: "{{ dict(ansible_play_hosts_all | zip(weaver_addresses)) | to_json }}"
        expand_argument_vars: false
      vars:
        weaver_found: "{{ (weaver_versions.results | selectattr('stdout', 'defined') | selectattr('stdout', 'match', 'weaver ') | first).item }}"
        weaver_flags: "{{ (['--cli', weaver_paths.cli] if weaver_goal == 'deploy' else []) + (['--dry-run'] if ansible_check_mode else []) }}"
        weaver_addresses: "{{ ansible_play_hosts_all | map('extract', hostvars, 'ansible_host') | map('default', '') | list }}"
      register: weaver_packed
      changed_when: weaver_packed.rc == 0 and (weaver_packed.stdout | from_json).changes | length > 0

- name: Keep the result
  ansible.builtin.set_fact:
    weaver_pack: "{{ weaver_packed.stdout | from_json }}"
    weaver_local: "{{ weaver_packed.cmd[0] }}"
