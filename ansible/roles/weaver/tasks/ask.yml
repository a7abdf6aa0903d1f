---
# With no terminal, Ansible does not wait, and the answer is empty.
- name: Ask whether to accept the losses
  ansible.builtin.pause:
    prompt: "{{ weaver_run.question }}"
  register: weaver_typed
  run_once: true # noqa: run-once[task]

- name: Pass the answer on
  ansible.builtin.command:
    argv: ["{{ weaver_run.weaver }}", rollout, next, "{{ weaver_run.dir }}", "--answer={{ weaver_typed.user_input | default('') }}"]
    stdin: "{{ {} | to_json }}"
    expand_argument_vars: false
  vars:
    ansible_become: false
  register: weaver_decided
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  check_mode: false
  changed_when: false
  failed_when: false

- name: Keep the round after the answer
  ansible.builtin.import_tasks: keep.yml
