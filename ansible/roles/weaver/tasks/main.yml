---
- name: Prepare on the controller
  ansible.builtin.import_tasks: controller.yml

- name: Put the files in place
  ansible.builtin.import_tasks: stage.yml

- name: Roll out
  block:
    - name: Work towards the goal
      ansible.builtin.include_tasks: converge.yml
      vars:
        weaver_aim: "{{ weaver_goal }}"
  rescue:
    - name: Keep the cause
      ansible.builtin.set_fact:
        weaver_cause: "{{ ansible_failed_result.stderr_lines | default([ansible_failed_result.msg | default('')], true) }}"
      when: ansible_failed_result is defined

    - name: Note that this host can still be reached
      ansible.builtin.set_fact:
        weaver_reachable: true

    # With a host out of reach, its nodes might still be serving with the new release's others.
    - name: Return to the release that was serving
      ansible.builtin.include_tasks: converge.yml
      vars:
        weaver_aim: restore
      when:
        - weaver_strategy == 'atomic' and weaver_goal != 'remove'
        - ansible_play_hosts_all | map('extract', hostvars) | map(attribute='weaver_reachable', default=false) is all

    - name: Fail with the cause
      ansible.builtin.fail:
        msg: "{{ weaver_cause | default('another host has failed') }}"
