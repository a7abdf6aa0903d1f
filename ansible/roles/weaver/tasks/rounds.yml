---
# Ansible has no `while`, and cannot include files deeply. So each inclusion takes more rounds.
- name: Take some rounds
  ansible.builtin.include_tasks:
    file: round.yml
    apply:
      when: "'round' in weaver_run"
  loop: "{{ range(1 + weaver_run.rounds // 4) | list }}"
  loop_control:
    loop_var: weaver_turn

- name: Ask the operator
  ansible.builtin.include_tasks: ask.yml
  when: "'question' in weaver_run"

- name: Take the rest
  ansible.builtin.include_tasks: rounds.yml
  when: "'dir' in weaver_run"
