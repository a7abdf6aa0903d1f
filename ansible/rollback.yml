---
- name: Return to the previous release
  hosts: "{{ weaver_hosts | default('all') }}"
  become: true
  gather_facts: false
  any_errors_fatal: true
  roles:
    - role: weaver
      weaver_goal: rollback
