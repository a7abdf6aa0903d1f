---
- name: Ask each host what it has
  ansible.builtin.command:
    argv: ["{{ weaver_pack.home }}/weaver", rollout, facts, --, "{{ weaver_pack.app }}"]
    expand_argument_vars: false
  register: weaver_facts
  changed_when: false
  check_mode: false
  when: weaver_tool is not skipped and (weaver_home.stat.exists or not ansible_check_mode)

- name: Plan the steps
  ansible.builtin.command:
    argv: ["{{ weaver_local }}", rollout, plan]
    stdin: "{{ weaver_request | to_json }}"
    expand_argument_vars: false
  vars:
    ansible_become: false
    weaver_answers: "{{ ansible_play_hosts_all | map('extract', hostvars, 'weaver_facts') | map(attribute='stdout', default='{}') | map('from_json') }}"
    weaver_request:
      goal: "{{ weaver_aim }}"
      strategy: "{{ weaver_strategy }}"
      target: "{{ weaver_pack.target }}"
      facts: "{{ dict(ansible_play_hosts_all | zip(weaver_answers)) }}"
      timeout_secs: "{{ weaver_ready_timeout }}"
      spare_releases: "{{ weaver_spare_releases }}"
  register: weaver_planned
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  changed_when: false
  check_mode: false

- name: Give each host the keys of its own nodes
  ansible.builtin.copy:
    src: "{{ weaver_pack.pki }}/{{ item }}"
    dest: "{{ weaver_pack.home }}/pki/{{ item }}"
    mode: "{{ '0600' if item.endswith('.key') else '0644' }}"
  vars:
    weaver_nodes: "{{ (weaver_planned.stdout | from_json).result.hosts[inventory_hostname] | default([]) }}"
  loop: "{{ weaver_nodes | product(['.key', '.pem']) | map('join') | list + (['ca.pem'] if weaver_nodes else []) }}"
  diff: false
  no_log: true
  when: weaver_aim != 'restore' and (not ansible_check_mode or (weaver_pack.pki ~ '/' ~ item) is file)

- name: Take the steps
  ansible.builtin.include_tasks: step.yml
  loop: "{{ (weaver_planned.stdout | from_json).steps }}"
  loop_control:
    loop_var: weaver_step
    label: "{{ weaver_step.name }}"
