---
- name: "Step: {{ weaver_step.name }}"
  ansible.builtin.command:
    argv: "{{ ['true'] if ansible_check_mode else [weaver_pack.home ~ '/weaver', 'rollout', 'step', '--', weaver_pack.app, inventory_hostname] }}"
    stdin: "{{ omit if ansible_check_mode else weaver_step | to_json }}"
    expand_argument_vars: false
  changed_when: true
  check_mode: false
  when: inventory_hostname in weaver_step.hosts
