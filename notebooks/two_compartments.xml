<?xml version="1.0" encoding="UTF-8"?>
<!-- An invented drug: swallowed three times, shared between blood and tissue, and cleared by an enzyme that saturates. -->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="two_compartments">
    <listOfCompartments>
      <compartment id="plasma" size="5"/>
      <compartment id="tissue" size="20"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="gut" compartment="plasma" initialAmount="100" hasOnlySubstanceUnits="true"/>
      <species id="blood" compartment="plasma" initialConcentration="0"/>
      <species id="stored" compartment="tissue" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="dose" value="100"/>
      <parameter id="ka" value="1.2"/>
      <parameter id="flow" value="3"/>
      <parameter id="Vmax" value="12"/>
      <parameter id="Km" value="2"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="absorption" reversible="false">
        <listOfReactants><speciesReference species="gut"/></listOfReactants>
        <listOfProducts><speciesReference species="blood"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>ka</ci><ci>gut</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="exchange">
        <listOfReactants><speciesReference species="blood"/></listOfReactants>
        <listOfProducts><speciesReference species="stored"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>flow</ci><apply><minus/><ci>blood</ci><ci>stored</ci></apply></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="clearance" reversible="false">
        <listOfReactants><speciesReference species="blood"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><divide/>
              <apply><times/><ci>Vmax</ci><ci>blood</ci></apply>
              <apply><plus/><ci>Km</ci><ci>blood</ci></apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
    <listOfEvents>
      <event id="second_dose">
        <trigger>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><geq/>
              <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
              <cn>12</cn>
            </apply>
          </math>
        </trigger>
        <listOfEventAssignments>
          <eventAssignment variable="gut">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>gut</ci><ci>dose</ci></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
      <event id="third_dose">
        <trigger>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><geq/>
              <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
              <cn>24</cn>
            </apply>
          </math>
        </trigger>
        <listOfEventAssignments>
          <eventAssignment variable="gut">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>gut</ci><ci>dose</ci></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
    </listOfEvents>
  </model>
</sbml>
