<?xml version="1.0"?>
<!-- A three-axis camera gimbal. Its masses were weighed; the rest is a guess, about 30 % off. -->
<robot name="camera_gimbal">
  <link name="base"/>
  <joint name="yaw" type="continuous">
    <parent link="base"/> <child link="fork"/> <origin xyz="0 0 0.1"/> <axis xyz="0 0 1"/>
    <dynamics damping="0.02" friction="0.05"/>
  </joint>
  <link name="fork">
    <inertial>
      <origin xyz="0 0 0.05"/> <mass value="1.2"/>
      <inertia ixx="0.039" iyy="0.029" izz="0.034" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="pitch" type="continuous">
    <parent link="fork"/> <child link="cradle"/> <origin xyz="0 0 0.15"/> <axis xyz="0 1 0"/>
    <dynamics damping="0.014" friction="0.033"/>
  </joint>
  <link name="cradle">
    <inertial>
      <mass value="0.8"/>
      <inertia ixx="0.008" iyy="0.011" izz="0.013" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="roll" type="continuous">
    <parent link="cradle"/> <child link="camera"/> <axis xyz="1 0 0"/>
    <dynamics damping="0.006" friction="0.013"/>
  </joint>
  <link name="camera">
    <inertial>
      <mass value="1.5"/>
      <inertia ixx="0.008" iyy="0.012" izz="0.011" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
</robot>
